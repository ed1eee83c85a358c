"""Results that show as their summary."""

from abc import ABC, abstractmethod

from meenvelope.report.summary import Summary


class Printable(ABC):
    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
