"""Paths as GDAL understands them: files, patterns, archives, URLs and names of subdatasets."""

from __future__ import annotations

import gzip
import io
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import InputError

_ADDRESS = re.compile(r'/vsi\w+[/?]|\w[\w+]+://|\w+:"|[A-Z][A-Z\d_]+:')
_REMOTE = re.compile(r"/vsi(curl|s3|gs|az)|(https?|ftp|s3|gs|az)://|^PG:")
# What stands before a file's own path, as in /vsizip/a.zip/b.tif or NETCDF:"a.nc":rain.
_WRAPPER = re.compile(
    r'(/vsi(g?zip|tar|7z)/\{?|(vrt|g?zip|tar|file)://|\w+:"|[A-Z][A-Z\d_]+:(\d+:)?(?!//))*'
)
_IN_ZIP = re.compile(r"/vsizip/(?:\{(.+)}|(.+\.zip))/(.+)|zip://(.+)!/?(.+)", re.IGNORECASE)
_SECRET = re.compile(r"""(?<=://)[^/\s"]+(?=@)|(?<=\?)[^\s"}]+|(?<=password=)\S+""")
_WILDCARD = re.compile(r"\[[^]]*]|[*?]")
_SIDECARS = (".xml", ".ovr", ".msk", ".tfw", ".prj", ".dbf", ".shx", ".cpg", ".qix", ".qml", ".hdr")
_CLUTTER = re.compile(r"(^|/)(\.[^z]|__MACOSX|_SUCCESS)")  # but for Zarr's .zgroup

FilePath = str | os.PathLike[str]


@dataclass(frozen=True, repr=False)
class File(os.PathLike):
    """A path of any form. As text it hides a URL's token, which only `os.fspath` gives.

    >>> located("https://me:word@example.org/rain.tif?token=abc")
    https://***@example.org/rain.tif?***
    """

    text: str
    shown: str

    def __fspath__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return redacted(self.shown) if self.is_remote else self.shown

    @property
    def is_plain(self) -> bool:
        """Whether it is a path of the file system, and none of GDAL's own."""
        return not _ADDRESS.match(self.text) or os.path.exists(self)

    @property
    def is_remote(self) -> bool:
        return not self.is_plain and bool(_REMOTE.search(self.text))

    @property
    def is_pattern(self) -> bool:
        """Whether it has wildcards. A file whose own name has brackets has none."""
        return self.is_plain and bool(_WILDCARD.search(self.text)) and not os.path.exists(self)

    @property
    def name(self) -> str:
        if self.is_plain:
            return Path(self).name
        bare = re.sub(r"\?[^}]*", "", self.text.split('"')[1] if '"' in self.text else self.text)
        return re.split(r"[/!:]", bare.rstrip("/"))[-1]

    @property
    def suffix(self) -> str:
        """The suffix that tells its format, whether or not it is gzipped."""
        return Path(self.name.lower().removesuffix(".gz")).suffix

    @property
    def stem(self) -> str:
        """A name for what lies there.

        >>> [located(p).stem for p in ("maps/rain.tif", "a/height_N*_E*.tif", "height/**/*.tif")]
        ['rain', 'height_N', 'height']
        """
        if not self.is_pattern:
            return Path(self.name).stem
        names = Path(self).stem, *(folder.name for folder in Path(self).absolute().parents)
        return next(filter(None, (_WILDCARD.split(name)[0].strip("_-. ") for name in names)), "")

    @property
    def on_disk(self) -> Path:
        """The file within one of GDAL's names."""
        path = re.split(r'["}?!]|(?<=..):', _WRAPPER.sub("", self.text, count=1))[0]
        return Path(self if self.is_plain else path)

    @property
    def for_gdal(self) -> str:
        """The name by which GDAL opens it.

        A link with no sidecars of its own takes those of its target.
        """
        name = self.absolute().text
        if os.path.islink(name) and _has_sidecars(os.path.realpath(name)) > _has_sidecars(name):
            name = os.path.realpath(name)
        gzipped = self.name.endswith(".gz") and "gzip" not in name[:8]
        return "/vsigzip/" * gzipped + _by_curl(name)

    @property
    def for_fsspec(self) -> str:
        text = re.sub(r"^(/vsi(gzip|curl)/)+", "", self.text)
        return re.sub(r"^/vsi(s3|gs|az)/", r"\1://", text)

    def edited(self, edit: Callable[[str], str]) -> File:
        return File(edit(self.text), edit(self.shown))

    def absolute(self, folder: Path = Path()) -> File:
        """Return the path with its file, if that is relative, placed in a folder.

        Links stay links.
        """

        def rooted(text: str) -> str:
            path = text if self.is_plain else _WRAPPER.sub("", text, count=1)
            return text.removesuffix(path) + os.path.join(folder.absolute(), path)

        return self if self.is_remote else self.edited(rooted)

    def matches(self) -> list[File]:
        """A pattern's files in order, or else itself. A folder's own name may have brackets."""
        if not self.is_pattern:
            return [self]
        root = next(folder for folder in Path(self).absolute().parents if folder.exists())
        with located(root).reading("by that pattern", "Mend the pattern."):
            paths = [*root.glob(str(Path(self).absolute().relative_to(root)))]
        kept = [str(p) for p in paths if p.suffix not in _SIDECARS and not _CLUTTER.match(p.name)]
        if not kept:
            raise InputError(f"No file matches the pattern {self}. Check the path.")
        return [*map(located, sorted(kept))]

    def members(self) -> dict[str, File]:
        """The files in it by name, if it is a folder or a zip."""
        files = {}
        if os.path.isdir(self):
            files = {p.relative_to(self).as_posix(): located(p) for p in Path(self).rglob("*")}
        # Some services name a zip of NetCDF files as if it were one.
        elif self.suffix == ".zip" or (self.suffix == ".nc" and zipfile.is_zipfile(self)):
            with self.reading("as a zip", "Fetch it again."), self.open() as file:
                names = zipfile.ZipFile(file).namelist()
            files = {name: self.absolute().edited(partial(_in_zip, name)) for name in names}
        return {name: files[name] for name in sorted(files) if not _CLUTTER.search(name)}

    @contextmanager
    def open(self) -> Iterator[Any]:
        """Open its bytes, unpacked if they are gzipped.

        Remote ones are fetched as they are read.
        """
        with ExitStack() as stack:
            if parts := _IN_ZIP.fullmatch(self.text.removeprefix("/vsigzip/")):
                outer, inner = filter(None, parts.groups())
                archive = zipfile.ZipFile(stack.enter_context(located(outer).open()))
                file: Any = archive.open(inner)
            elif self.is_plain:
                file = io.BufferedReader(io.FileIO(self))
            else:
                import fsspec

                web = {"encoded": "?" in self.text, "client_kwargs": {"trust_env": True}}
                url = self.for_fsspec
                system, name = fsspec.url_to_fs(url, **web if url.startswith("http") else {})
                file = system.open(name)
            stack.enter_context(file)
            yield gzip.GzipFile(fileobj=file) if self.name.endswith(".gz") else file

    @contextmanager
    def reading(self, how: str, remedy: str) -> Iterator[None]:
        """Turn a library's failure in this block into an `InputError` that has no token."""
        if re.search(r"\*\*\*|\$\{", self.text) and not os.path.exists(self):
            raise InputError(
                f"{self} lacks its token or another part, which saved bags never hold. Read the "
                "bags with the whole path."
            )
        if self.is_plain and not os.path.exists(self):
            raise InputError(f"The file {self} does not exist. Check the path.")
        try:
            yield
        except (InputError, MemoryError, Warning):
            raise
        except Exception as error:  # the libraries share no other base
            cause = str(error.__cause__ or error)
            hidden = redacted(cause.replace(self.text, str(self)))
            if not self.is_plain and re.search(r"\b40\d\b|connect|resolve|exist|such", cause, re.I):
                remedy = "Check the address" + ", and any token" * self.is_remote + "."
            message = f"{self} cannot be read {how} ({hidden}). {remedy}"
            raise InputError(message) from None if self.is_remote or hidden != cause else error


def is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def located(source: Any) -> Any:
    """A path as a `File`, and anything else as it is."""
    if not is_path(source) or isinstance(source, File):
        return source
    text = re.sub(r"\b(https?:/)(?!/)", r"\1/", os.fspath(source))  # a Path joins the slashes
    return File(text, text)


def label(source: object, otherwise: str) -> str:
    """What messages call a file, or a table that may have come from one."""
    held = getattr(source, "attrs", {}).get("path", otherwise)
    return str(located(source)) if is_path(source) else held


def redacted(text: str) -> str:
    """The text less the queries and passwords of any URLs in it."""
    return _SECRET.sub("***", text)


def _has_sidecars(name: str) -> bool:
    ends = (*_SIDECARS, f"{Path(name).suffix}.aux.xml")
    return any(Path(name).with_suffix(end).exists() for end in ends)


def _in_zip(name: str, archive: str) -> str:
    return f"/vsizip/{{{_by_curl(archive.removeprefix('/vsizip/'))}}}/{name}"


def _by_curl(text: str) -> str:
    return re.sub(r"^(?=(https?|ftp)://)", "/vsicurl/", text)
