"""Makes the README fit for a package index, where a relative link would lead nowhere.

Built under GitHub Actions, links and pictures point into the repository at that commit. Built
elsewhere there is no address to give, so a link becomes its text and its path in the source.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hatchling.metadata.plugin.interface import MetadataHookInterface

_RELATIVE = re.compile(r"(!?)\[([^\]]*)\]\((?!\w+:|#)([^)]+)\)")


def for_an_index(readme: str, environment: Mapping[str, str]) -> str:
    home = [environment.get(f"GITHUB_{name}") for name in ("SERVER_URL", "REPOSITORY", "SHA")]

    def rewritten(link: re.Match[str]) -> str:
        picture, text, path = link.groups()
        if all(home):
            server, repository, commit = home
            view = "raw" if picture else "blob"
            return f"{picture}[{text}]({server}/{repository}/{view}/{commit}/{path})"
        return f"`{path}`" if text == path else f"{text} (`{path.partition('#')[0]}`)"

    return _RELATIVE.sub(rewritten, readme)


class ReadmeHook(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        text = for_an_index(Path(self.root, "README.md").read_text("utf-8"), os.environ)
        metadata["readme"] = {"content-type": "text/markdown", "text": text}
