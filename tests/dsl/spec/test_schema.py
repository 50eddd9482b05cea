import json

import jsonschema
import pytest
from ruamel.yaml import YAML
from support import EXAMPLES, ROOT, run_cli


def test_the_shipped_schema_is_current_and_fits_the_examples(capsys):
    schema = json.loads((ROOT / "app/spec.schema.json").read_text("utf-8"))
    assert json.loads(run_cli(capsys, "schema").out)["properties"].keys() == schema["properties"].keys()
    current = json.loads(run_cli(capsys, "schema").out)["$defs"]
    assert {name: set(own.get("properties", ())) for name, own in current.items()} == {
        name: set(own.get("properties", ())) for name, own in schema["$defs"].items()
    }
    validator = jsonschema.validators.validator_for(schema)(schema)
    validator.check_schema(schema)  # once, since it is slow
    for spec in EXAMPLES.glob("*/spec.yaml"):
        validator.validate(YAML(typ="safe").load(spec))
    with pytest.raises(jsonschema.ValidationError):
        validator.validate({"format": 1, "devices": {"cell": {"type": "battery", "capacity": 1}}})
