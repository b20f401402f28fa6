"""Images that are read from their files one at a time."""

from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from fairminmax.encoders.image.brightness import ValueRanges
from fairminmax.encoders.image.reading import read_image
from fairminmax.encoders.image.transforms import Transform


class ImageFiles:
    """A sequence of image tensors, each read when it is asked for."""

    ranges: ValueRanges | None = None

    def __init__(
        self,
        folder: Path,
        names: Sequence[str],
        transform: Transform,
        ranges: ValueRanges | None = None,
    ) -> None:
        self.folder, self.names, self.transform, self.ranges = folder, names, transform, ranges

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> Tensor:
        return self.transform(read_image(self.folder / self.names[index], self.ranges))
