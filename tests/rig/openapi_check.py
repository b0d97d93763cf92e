"""Checks responses against the OpenAPI document, so that a route's declaration stays true."""

import re

import jsonschema_rs


def _forbid_undeclared_fields(schema):
    """A copy in which an object that lists its fields may have no others."""
    if isinstance(schema, list):
        return [_forbid_undeclared_fields(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    copy = {name: _forbid_undeclared_fields(value) for name, value in schema.items()}
    if schema.get("type") == "object" and "properties" in schema:
        copy.setdefault("additionalProperties", False)
    return copy


class ResponseChecker:
    """An httpx response hook. It fails on a success that its route does not declare."""

    def __init__(self, document):
        self._components = _forbid_undeclared_fields(document["components"])
        self._validators = {}
        # A parameter may contain slashes, so the path with the most fixed text is tried first.
        paths = sorted(document["paths"], key=lambda path: -len(re.sub(r"{\w+}", "", path)))
        self._operations = [
            (method.upper(), re.compile(re.sub(r"{\w+}", ".*", path), re.DOTALL), operation)
            for path in paths
            for method, operation in document["paths"][path].items()
        ]

    def _find_operation(self, request):
        for method, pattern, operation in self._operations:
            if method == request.method and pattern.fullmatch(request.url.path):
                return operation
        return None

    def __call__(self, response):
        operation = self._find_operation(response.request)
        if not operation or not response.is_success:
            return
        route = f"{response.request.method} {response.request.url.path}"
        status = str(response.status_code)
        assert status in operation["responses"], f"{route} does not declare the status {status}"
        if response.headers.get("content-type") != "application/json" or not response.read():
            return
        key = operation["operationId"], status
        if key not in self._validators:
            content = operation["responses"][status].get("content", {})
            assert "application/json" in content, f"{route} does not declare JSON for {status}"
            schema = _forbid_undeclared_fields(content["application/json"]["schema"])
            self._validators[key] = jsonschema_rs.Draft202012Validator(
                schema | {"components": self._components}
            )
        for error in self._validators[key].iter_errors(response.json()):
            raise AssertionError(
                f"{route} differs from its declared response at {error.instance_path}: "
                f"{error.message[-1000:]}"
            )
