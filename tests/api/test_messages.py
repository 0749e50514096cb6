"""Each error and warning has a code and its Chinese."""

import ast
import io
import re
from pathlib import Path

import pytest
from openpyxl import load_workbook

from envbridge.api.messages import TERMS, WORDINGS, explain
from envproto.hj212.commands.results import MEANINGS, in_words
from tests.api.support import MN

ROOT = Path(__file__).parents[2]
HAN = re.compile("[一-鿿]")
PLACEHOLDER = re.compile(r"\{\w*\}")

REFUSALS = {"HttpError", "problem", "InvalidRequest", "Forbidden", "QueueFull", "CommandError"}
OUTCOMES = {"Progress", "_failure", "_unclear", "end", "end_unanswered", "replace"}
SETTINGS = {"ValueError", "ConfigError", "SheetError"}
WRITERS = {
    "services/envbridge/api/**/*.py": REFUSALS,
    "services/envbridge/commands/*.py": REFUSALS | OUTCOMES,
    "services/envbridge/gateway/commands.py": REFUSALS | OUTCOMES,
    "services/envbridge/poller/modbus/executor.py": OUTCOMES,
    "services/envbridge/config/stations*.py": SETTINGS,
    "services/envbridge/files/sheets.py": SETTINGS,
    "services/envbridge/files/*_tables.py": SETTINGS,
    "services/envbridge/store/**/*.py": set(),
    "services/envbridge/app/*.py": set(),
    "protocol-lib/envproto/*/centre/*.py": REFUSALS | OUTCOMES,
    "protocol-lib/envproto/modbus/*.py": REFUSALS,
}
"""By file, the calls whose text an operator may read. So may that of any function named `warnings`."""


def texts(node):
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "{}" for part in node.values)
    elif isinstance(node, ast.Constant):
        yield str(node.value)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):  # a docstring
        for child in ast.iter_child_nodes(node):
            yield from texts(child)


def written_messages():
    for pattern, calls in WRITERS.items():
        paths = list(ROOT.glob(pattern))
        assert paths, pattern
        for source in (path.read_text("utf-8") for path in paths):
            for node in ast.walk(ast.parse(source)) if calls or "warnings(" in source else ():
                called = isinstance(node, ast.Call) and getattr(node.func, "id", getattr(node.func, "attr", None))
                warns = isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef) and node.name.endswith("warnings")
                if called in calls or warns:
                    found = (re.sub(r"^((row |station )?[^\s:]+: )+", "", text) for text in texts(node))
                    yield from (text for text in found if re.search(r"[a-z]{2}.* .*[a-z]{2}", text))


def has_wording(written):
    """Where the source has a value, an entry may have a placeholder or one of the values."""
    pattern = re.compile(".*".join(map(re.escape, written.split("{}"))))
    return any(pattern.fullmatch(each.en) for each in WORDINGS.values()) or explain(written).code != "other"


def test_each_message_in_the_source_has_a_code():
    written = set(written_messages())
    assert {"there is no such command", "the station did not answer", "{} needs a restart to apply {}"} <= written
    assert not has_wording("there is no such teapot")
    missing = sorted(text for text in written if not has_wording(text))
    assert not missing, "add these to api/messages/messages.toml:\n" + "\n".join(missing)


def test_each_code_has_its_chinese_and_is_found_by_its_english():
    assert len({wording.en for wording in WORDINGS.values()}) == len(WORDINGS)
    for code, wording in WORDINGS.items():
        assert re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", code)
        assert HAN.search(wording.zh), code
        assert set(PLACEHOLDER.findall(wording.zh)) <= set(PLACEHOLDER.findall(wording.en)), code
        sample = PLACEHOLDER.sub(lambda name: "day" if "term" in name[0] else "X", wording.en)
        assert explain(sample).code == code
    assert [term for term, chinese in TERMS.items() if not HAN.search(chinese)] == ["pw"]


def test_each_hj212_failure_has_its_chinese():
    for key, opening in (("QnRtn", "the station refused"), ("ExeRtn", "the station failed")):
        for code in {*MEANINGS[key], "77"} - {"1"}:
            assert not re.search("[a-z]{4}", explain(f"{opening}: {in_words(key, code)}").text_zh), code


def test_causes_and_the_faults_of_several_instruments_are_translated():
    message = explain(
        "cod: no answer from unit 1 on COM3 within 2 s. "
        "ph: COM4 was unplugged; it may or may not have been written, and is not sent again"
    )
    assert (message.code, message.field) == ("unit-silent", "cod")
    assert message.text_zh == "COM3 上的从站 1 在 2 秒内没有应答。ph：COM4 已被拔出；可能已写入，也可能未写入，不会重发"


def test_what_has_no_wording_is_kept_as_it_came():
    assert explain("the store cannot be used just now: disk {0} I/O").text_zh == "存储暂时不可用：disk {0} I/O"
    message = explain("something new")
    assert (message.code, message.text, message.text_zh) == ("other", "something new", "something new")


async def test_refusals_carry_their_code_and_field(gateway):
    await gateway.json("PUT", f"stations/{MN}", 201, json={"protocol": "hj212"})
    settings = [
        ({"pasword": "1"}, "misspelt-key", "pasword", "没有这一项；是否应为 password？"),
        ({"hour_interval": 25}, "out-of-range", "hour_interval", "请填写不大于 24 的整数"),
        ({"hour_interval": "x"}, "wrong-type", "hour_interval", "请填写整数"),
        ({"name": "x" * 201}, "wrong-length", "name", "长度须不大于 200"),
        ({"timezone": "Mars"}, "bad-timezone", None, "无法识别时区 'Mars'；请填写如 Asia/Shanghai 的名称"),
        ({"password": ""}, "secret-empty", None, "密码为空；请填写，或去掉这一项"),
    ]
    commands = [
        ({}, "missing-field", None, "缺少必填项 minutes"),
        ({"minutes": []}, "choice-wrong-type", "params.minutes", "类型不对；可选 1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30"),
    ]
    cases = [("PATCH", f"stations/{MN}", *case) for case in settings]
    cases += [
        ("POST", f"stations/{MN}/commands", {"command": "set_minute_interval", "params": params}, *rest)
        for params, *rest in commands
    ]
    cases += [
        ("GET", "stations?limit=0", None, "query-out-of-range", "limit", "须不小于 1"),
        ("GET", "stations/nobody", None, "unknown-station", None, "网关中没有这个站点"),
        ("PUT", "overview", None, "wrong-method", None, "此接口不支持该请求方法"),
    ]
    for method, path, body, code, field, chinese in cases:
        problem = (await gateway.http.request(method, path, json=body)).json()
        [error] = problem["errors"]
        assert (problem["code"], error["field"], error["text_zh"]) == (code, field, chinese), problem


async def test_the_openapi_document_lists_the_codes(api):
    schemas = (await api.http.get(f"{api.root}/openapi.json")).json()["components"]["schemas"]
    assert {"detail", "code", "errors"} <= set(schemas["Problem"]["required"])
    assert set(schemas["Message"]["properties"]["code"]["examples"]) == {*WORDINGS, "other"}


async def test_an_import_lists_each_fault_with_its_row(api):
    sheet = "MN号,设备密码\n" + "".join(f"8.{number}E+23,123456\n" for number in range(250))
    problem = await api.json("POST", "stations", 422, content=sheet)
    assert (problem["code"], problem["error_count"]) == ("id-rounded", 250)
    assert [(each["row"], each["cell"]) for each in problem["errors"]] == [(n + 2, f"8.{n}E+23") for n in range(200)]
    assert len({(each["text"], each["text_zh"]) for each in problem["errors"]}) == 1


async def test_faults_that_depend_on_the_bridge_are_listed_by_row_too(api):
    sheet = "title\nid,password,codes\nC,***,\nD,,\nE,,B01=nonsense\n"
    problem = await api.json("POST", "stations", 422, content=sheet)
    assert [(each["row"], each["code"]) for each in problem["errors"]] == [
        (3, "no-secret-to-keep"),
        (5, "unknown-meaning"),
    ]
    await api.refusal("GET", "stations/D", 404)


@pytest.mark.parametrize("language", ["zh", "en"])
async def test_the_template_is_read_back_once_it_is_filled_in(api, language):
    workbook = load_workbook(io.BytesIO((await api.http.get(f"templates/stations?language={language}")).content))
    sheet, file = workbook.active, io.BytesIO()
    assert [sheet.column_dimensions[letter].number_format for letter in "ABCDE"] == ["@"] * 5
    sheet.append([MN, "北排口", "012345", "废气", "east"])
    workbook.save(file)
    done = await api.json("POST", "stations", content=file.getvalue())
    assert (done["created"], done["warnings"]) == (1, [])
    assert (await api.get(f"stations/{MN}"))["settings"] == {
        "name": "北排口",
        "password": "***",
        "st": "31",
        "tags": ["east"],
    }
    assert api.context.registry.stations[MN].password == "012345"


async def test_an_import_takes_a_platforms_headers_and_pasted_mns(api):
    pasted = ["MN=88888880000001;", "8888 8880 0000 02", "\u202a８８８８８８８０００００03\u202c", "MN：88888880000004"]
    sheet = "数采仪MN号,监控点名称,设备密码,系统类型\n" + "".join(f"{mn},总排口,123456,废水\n" for mn in pasted)
    assert (await api.json("POST", "stations", content=sheet))["warnings"] == []
    for number in range(1, 5):
        station = api.context.registry.stations[f"8888888000000{number}"]
        assert (station.name, station.password, station.st) == ("总排口", "123456", "32")
