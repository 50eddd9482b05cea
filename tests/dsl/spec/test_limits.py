import time

import pytest
import yaml
from ruamel.yaml import YAML
from support import EXAMPLES

import flexwright as fw
from flexwright.dsl._spec import nodes
from flexwright.dsl._spec.document import parse_document

FORMS = {
    "flow": lambda count: "z: [" + "1," * count + "]",
    "block": lambda count: "z:\n" + "- 1\n" * count,
    "aliases": lambda count: "z: [&a 1," + "*a," * (count - 1) + "]",
    "lists": lambda count: "z: [" + "[]," * count + "]",
    "mapping": lambda count: "z: {" + "".join(f"k{number}: 1, " for number in range(count)) + "}",
    "aliased lists": lambda count: "z: [&a [1, 1, 1]," + "*a," * (count // 4 - 1) + "1," * (count % 4) + "]",
}


@pytest.fixture(params=[True, False], ids=["libyaml", "pure"])
def _either_parser(request, monkeypatch):
    monkeypatch.setattr(yaml, "__with_libyaml__", request.param and yaml.__with_libyaml__)


@pytest.mark.usefixtures("_either_parser")
@pytest.mark.parametrize("form", FORMS)
def test_the_limit_is_exact(form, monkeypatch):
    monkeypatch.setattr(nodes, "MAX_VALUES", 42)  # the root, z, and 40 more
    assert parse_document(FORMS[form](40), "spec").data
    with pytest.raises(fw.InputError, match="more than 42 values"):
        parse_document(FORMS[form](41), "spec")


@pytest.mark.skipif(not yaml.__with_libyaml__, reason="PyYAML was built without libyaml")
def test_long_specs_are_refused_or_read_quickly():
    started = time.process_time()
    with pytest.raises(fw.InputError, match="more than 1,000,000 values"):
        parse_document(FORMS["flow"](1_000_001), "spec")
    assert parse_document(FORMS["block"](50_000), "spec").data == {"z": [1] * 50_000}
    assert time.process_time() - started < 5  # a parser in Python needs most of a minute


@pytest.mark.usefixtures("_either_parser")
@pytest.mark.parametrize(
    "text",
    [
        "a: [no, on, 1e3, 1_000, 0o17, 0x1f, 12:30, .inf, ~, true, '1', !!str 2, -.5]",
        "a: {b:, c: http://x/y?z, d: [:e, ?f]}",
        "a: [?f, g?]",
        "a: &x:y 1\nb: *x:y\n",
        "a: &x:y 1",
        "a: !",
        "a: &x {b: 1}\nc: {<<: *x, d: 2}",
        "%YAML 1.1\n---\na: [no, 1]",
        "a: >\n  b\n  c\nd: |\n  é\n",
    ],
)
def test_values_are_those_of_yaml_1_2(text):
    assert parse_document(text, "spec").data == YAML(typ="safe", pure=True).load(text)


def test_both_parsers_give_the_same_values_and_lines(monkeypatch):
    texts = [spec.read_text("utf-8") for spec in EXAMPLES.glob("*/spec.yaml")]
    fast = [parse_document(text, "spec") for text in texts]
    monkeypatch.setattr(yaml, "__with_libyaml__", False)
    assert fast == [parse_document(text, "spec") for text in texts]
