"""The spec's JSON Schema, for editors."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from flexwright.dsl._scheduling.device import DEVICES
from flexwright.dsl._spec.schema import Spec


class _Generator(GenerateJsonSchema):
    ignored_warning_kinds = {"skipped-choice", "non-serializable-default"}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def encode_default(self, default: Any) -> Any:
        return None if default in (float("inf"), float("-inf")) else super().encode_default(default)


def spec_schema() -> dict[str, Any]:
    """It covers the device types that are installed, plug-ins included."""
    devices = {name: DEVICES.load(name) for name in DEVICES.names()}
    models = [(model, "validation") for model in (Spec, *devices.values())]
    references, whole = models_json_schema(models, schema_generator=_Generator)  # type: ignore[arg-type]
    definitions, choices = whole["$defs"], []
    for name, model in devices.items():
        choices.append(references[model, "validation"])
        own = definitions[choices[-1]["$ref"].rsplit("/", 1)[1]]
        own["properties"]["type"] = {"const": name}
        own["required"] = ["type", *own.get("required", [])]
    spec = definitions.pop("Spec")
    spec["properties"]["devices"]["additionalProperties"] = {"anyOf": choices}
    return {"$schema": _Generator.schema_dialect, **spec, "$defs": definitions}
