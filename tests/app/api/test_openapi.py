"""The OpenAPI document describes every response, and the test rig holds routes to it."""

import httpx
import pytest

from store.settings.effective_settings import DEFAULT_SETTINGS
from store.settings.overrides import SettingsOverrides
from tests.rig.openapi_check import ResponseChecker


def lists_its_fields(schema, components):
    """Whether a response is a record with named fields. For a list, its items must be too."""
    if "$ref" in schema:
        return lists_its_fields(components[schema["$ref"].rpartition("/")[2]], components)
    if alternatives := schema.get("anyOf") or schema.get("oneOf"):
        return all(lists_its_fields(each, components) for each in alternatives)
    fields = schema.get("properties", {})
    if "next" in fields and "items" in fields:
        return lists_its_fields(fields["items"]["items"], components)
    return bool(fields)


def test_every_json_route_declares_the_fields_of_its_response(simple_plant):
    document = simple_plant.app.openapi()
    undeclared = [
        f"{method.upper()} {path} {status}"
        for path, operations in document["paths"].items()
        for method, operation in operations.items()
        for status, response in operation["responses"].items()
        if (json := response.get("content", {}).get("application/json"))
        and not lists_its_fields(json["schema"], document["components"]["schemas"])
    ]
    assert not undeclared, "\n".join(undeclared)


def test_no_two_schemas_have_the_same_class_name(simple_plant):
    """Pydantic would name both after their modules, which generated clients would then show."""
    assert not [
        name for name in simple_plant.app.openapi()["components"]["schemas"] if "__" in name
    ]


@pytest.mark.parametrize(
    ("status", "body", "complaint"),
    [
        (200, {"status": "ok", "extra": 1}, "'extra' was unexpected"),
        (200, {}, "required"),
        (200, {"status": None}, r"at \['status'\]"),
        (201, {"status": "ok"}, "status 201"),
    ],
)
def test_the_rig_rejects_a_response_that_differs_from_its_declaration(
    simple_plant, status, body, complaint
):
    [check] = simple_plant.http.event_hooks["response"]
    assert isinstance(check, ResponseChecker)
    request = httpx.Request("GET", "http://127.0.0.1/healthz")
    with pytest.raises(AssertionError, match=complaint):
        check(httpx.Response(status, json=body, request=request))


def test_responses_show_exactly_the_settings_that_requests_accept():
    assert list(DEFAULT_SETTINGS) == list(SettingsOverrides.model_fields)
