"""Route functions used to return their body as a dict. Now they return a finished response."""

import inspect
import json
from collections.abc import Callable
from functools import wraps
from typing import Any


def json_body(route: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(route)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return json.loads(route(*arguments, **keywords).body)

    @wraps(route)
    async def call_async(*arguments: Any, **keywords: Any) -> Any:
        return json.loads((await route(*arguments, **keywords)).body)

    return call_async if inspect.iscoroutinefunction(route) else call
