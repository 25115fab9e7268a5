"""The scalars of a result or a reduced model, as its file and the command's summary hold them."""

import json
from typing import Any, ClassVar

from parlyap.api.arguments import Model


class Summarized:
    _scalars: ClassVar[tuple[str, ...]]

    def _summary(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self._scalars}
        return {name: value for name, value in values.items() if value is not None}


def provenance(model: Model) -> dict[str, Any]:
    """The attributes from which the model can be read again."""
    options = json.dumps(model.load_options) if model.load_options else None
    return {"model": model.origin, "model_options": options}
