"""The real codes that `Link(code=...)` can name. `harq_gym.phy`, a layer above, enters its own."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harq_gym.link.decoder import Decoder

DEFAULT_BLOCKLENGTH = 264

#: From a link's arguments, to the decoder part or an `InputError`.
#: If the part has a `caveat`, making the link warns with it.
CODES: dict[str, Callable[[Any], "Decoder"]] = {}
