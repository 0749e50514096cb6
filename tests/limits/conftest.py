from tests.api.conftest import api  # noqa: F401
from tests.gateway.conftest import rig  # noqa: F401
