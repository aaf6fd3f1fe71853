"""A run's kept models, and which of them to go on from when a log of an earlier period arrives."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from cellcache.datasets.renumbering import Renumbered
from cellcache.datasets.trace import Trace
from cellcache.files import link_or_copy
from cellcache.models.storage.renumbering import after_expiry
from cellcache.models.storage.saved import SavedModel, learned_rows
from cellcache.pipeline.runs.folder import Manifest, RunFolder

EARLIER_MODELS_KEPT = 10
_SLIGHT_OVERLAP = 0.2
"""An update is not redone for requests that fall in this last share of it."""


def earlier_versions(run: RunFolder) -> list[int]:
    return sorted(int(path.name) for path in run.earlier_models.glob("*") if path.name.isdigit())


@dataclass(frozen=True)
class Champions:
    folders: dict[int, Path]
    """By version."""
    manifest: Manifest

    @classmethod
    def of(cls, run: RunFolder, manifest: Manifest) -> "Champions":
        folders = {version: run.earlier_models / str(version) for version in earlier_versions(run)}
        return cls(
            folders | {manifest.champion: run.model} if manifest.forecaster else {}, manifest
        )

    def fixed_rows(self) -> int:
        """Every kept model has learned from these rows, so nothing can be put among them."""
        return min(map(learned_rows, self.folders.values()), default=0)

    def version_before(self, row: int, expired: int) -> int:
        """The latest version to go on from, if new requests are put in before `row`."""
        history = self.manifest.history
        for version in range(len(history), 1, -1):
            event = history[version - 1]
            start = max((x.requests for x in history if x.requests < event.requests), default=0)
            is_slight = event.requests - expired - row <= _SLIGHT_OVERLAP * (event.requests - start)
            if is_slight and self._is_sound(event.champion, row):
                return version
        return 1 if self._is_sound(1, row) else min(self.folders, key=self._learned)

    def _learned(self, version: int) -> int:
        return learned_rows(self.folders[version])

    def _is_sound(self, version: int, row: int) -> bool:
        return not self.folders or (version in self.folders and self._learned(version) <= row)

    def rewound(self, old: Trace, new: Trace, row: int, scratch: Path) -> "Champions":
        """Those that fit `new`, which is `old` up to `row`, as having seen no more than that."""
        folders = {}
        for version in (each for each in self.folders if self._is_sound(each, row)):
            model, folders[version] = (
                SavedModel.load(self.folders[version], old),
                scratch / str(version),
            )
            replace(model, seen=new.head(min(len(model.seen), row))).save(folders[version])
        return replace(self, folders=folders)

    def after_expiry(self, before: Trace, after: Renumbered, scratch: Path) -> "Champions":
        for version, folder in self.folders.items():
            after_expiry(SavedModel.load(folder, before), before, after).save(
                scratch / str(version)
            )
        return replace(self, folders={version: scratch / str(version) for version in self.folders})

    def keep_all_but(self, champion: int, draft: RunFolder) -> None:
        for version in sorted(self.folders.keys() - {champion}, reverse=True)[:EARLIER_MODELS_KEPT]:
            kept = draft.earlier_models / str(version)
            shutil.copytree(self.folders[version], kept, copy_function=link_or_copy)
