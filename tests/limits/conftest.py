from tests.api.conftest import api  # noqa: F401
from tests.gateway.conftest import rig  # noqa: F401
from tests.outputs.test_mirror import rig as mirror  # noqa: F401
from tests.transports.conftest import hold_commits  # noqa: F401
