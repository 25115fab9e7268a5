"""The scalars of a result or a reduced model, as its file and the command's summary hold them."""

from typing import Any, ClassVar


class Summarized:
    _scalars: ClassVar[tuple[str, ...]]

    def _summary(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in self._scalars}
        return {name: value for name, value in values.items() if value is not None}
