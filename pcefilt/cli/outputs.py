"""Chooses and checks output paths before any work is done, and writes them all or none."""

from __future__ import annotations

import itertools
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from pcefilt.io.writing import scratch_folder
from pcefilt.runtime.errors import DataError

Written = TypeVar("Written")


class OutputExistsError(DataError):
    """An output would replace a file, and --force was not given."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} exists. Pass --force to overwrite it, or choose another name.")


def free_path(stem: str, suffix: str = "") -> Path:
    """Return the first of ``stem``, ``stem-2``, ``stem-3``, ... that does not exist."""
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(Path(name + suffix) for name in names if not os.path.lexists(name + suffix))


def check_outputs(paths: Iterable[Path], *, force: bool, sources: Iterable[str | None] = ()) -> None:
    """Raise unless every path can be written, if need be in new folders. Not even `force` replaces the `sources`."""
    taken = {os.path.realpath(os.path.expanduser(source)) for source in sources if source}
    for path in paths:
        if os.path.realpath(path) in taken:
            raise DataError(f"{path} is also another of this command's files. Choose another name.")
        taken.add(os.path.realpath(path))
        if os.path.exists(path) and not os.path.isfile(path):
            raise DataError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
        if os.path.lexists(path) and not force:
            raise OutputExistsError(path)
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise DataError(f"Cannot write {path}: {folder} is not a folder that you may write in. Choose another.")


def write_to_free_path(write: Callable[[Path], Written], path: Path, stem: str, suffix: str = "") -> Written:
    """Call ``write(path)``. If another command has taken `path` in the meantime, use the next `free_path`."""
    while True:
        try:
            return write(path)
        except OutputExistsError:
            path = free_path(stem, suffix)


@contextmanager
def all_or_none(paths: Sequence[Path], *, force: bool) -> Iterator[list[Path]]:
    """Give a temporary name for each path. When the block ends, they replace the paths together, or nothing changes.

    With `force`, a path for which nothing was written is removed. Without it, no path may exist by then.
    """
    targets = [Path(os.path.realpath(path)) for path in paths]
    try:
        with ExitStack() as remove_new_folders:
            for folder in sorted({parent for target in targets for parent in target.parents if not parent.exists()}):
                folder.mkdir(exist_ok=True)
                remove_new_folders.callback(_quietly, folder.rmdir)
            with ExitStack() as scratch:
                folders = [scratch.enter_context(scratch_folder(target)) for target in targets]
                drafts = [Path(folder, f"new{path.suffix}") for folder, path in zip(folders, paths, strict=True)]
                yield drafts
                _move_into_place(drafts, targets, force)
            remove_new_folders.pop_all()
    except (OSError, DataError) as error:
        cause = error if isinstance(error, OSError) else error.__cause__
        if not isinstance(cause, OSError):
            raise
        place = paths[0] if len(paths) == 1 else f"to {paths[0].parent}"
        raise DataError(
            f"Cannot write {place}: {cause.strerror or cause}. Nothing was changed. Free some space, or choose "
            "another place."
        ) from error


def _move_into_place(drafts: list[Path], targets: list[Path], force: bool) -> None:
    with ExitStack() as undo:
        for draft, target in zip(drafts, targets, strict=True):
            if force and target.exists():
                old = draft.with_name("old")
                undo.callback(_quietly, partial(old.replace, target))
                target.replace(old)
                _quietly(partial(shutil.copymode, old, draft))
            if draft.exists():
                _reserve(target)
                undo.callback(_quietly, target.unlink)
                draft.replace(target)
        undo.pop_all()


def _reserve(path: Path) -> None:
    """Create `path` as an empty file, which only one of several processes can do."""
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        raise OutputExistsError(path) from None


def _quietly(action: Callable[[], object]) -> None:
    with suppress(OSError):
        action()
