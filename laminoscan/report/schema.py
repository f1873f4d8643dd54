"""The JSON Schema of `report.json`."""

import json

from laminoscan.report.model import FORMAT, Report


def schema_text() -> str:
    """It allows further keys, so that a program that validates goes on working when a release adds one."""
    schema = Report.model_json_schema()
    schema["properties"]["format"] |= {"minimum": 1, "maximum": FORMAT}
    heading = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "laminoscan report.json"}
    return json.dumps(heading | schema | heading, indent=2, ensure_ascii=False) + "\n"
