"""What `streamsvc runs` works on: a store's folder, or a running service by way of its API."""

import json
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPException
from pathlib import Path
from typing import Any, BinaryIO
from urllib.error import HTTPError, URLError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

from streamsvc.errors import StreamsvcError
from streamsvc.store import schema
from streamsvc.store.backup import back_up
from streamsvc.store.kept import KeptTopic, kept_topics
from streamsvc.store.reader import reading
from streamsvc.store.writer import StoreInUse, Writer
from streamsvc.transport.address import secret

MOST_TOPICS = 100_000


class Folder:
    """A cluster's shards have stores of their own in it, which hold the kept messages."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._shards = sorted(file.parent for file in path.glob(f"shards/*/{schema.FILE_NAME}"))

    def runs(self) -> Iterator[dict[str, Any]]:
        with reading(self._path) as store:
            yield from ({"name": name, **store.run(name).status.shown()} for name in store.run_names())

    def kept(self, run: str | None) -> list[KeptTopic]:
        if self._shards:
            with self._writers() as stores:
                return max((kept_topics(store.connection, run) for store in stores), key=len)
        with reading(self._path) as store:
            return kept_topics(store.connection, run)

    def back_up(self, run: str | None, file: BinaryIO) -> None:
        with reading(self._path) as store:
            back_up(store, Path(file.name), run)

    def delete(self, run: str, force: bool) -> None:
        with self._writers() as stores:
            stores[0].run(run)
        self._change(lambda store: store.delete_run(run))

    def release(self, run: str | None) -> int:
        return self._change(lambda store: store.kept.release(run))

    def discard(self, run: str) -> int:
        return self._change(lambda store: store.kept.discard(run))

    def _change(self, deed: Callable[[Writer], int | None]) -> int:
        counts = []
        with self._writers() as stores:
            for store in reversed(stores):  # the shards first, or they would report the run again
                with store.transaction():
                    counts.append(deed(store) or 0)
        return max(counts)

    @contextmanager
    def _writers(self) -> Iterator[list[Writer]]:
        with reading(self._path):  # or a misspelt folder would get a new store
            pass
        try:
            with ExitStack() as stack:
                yield [stack.enter_context(closing(Writer(path))) for path in (self._path, *self._shards)]
        except StoreInUse as error:
            raise StreamsvcError(
                f"a service is running on {self._path}; give its dashboard's URL with --service"
            ) from error
        except sqlite3.Error as error:
            raise StreamsvcError(f"cannot write to the store in {self._path}: {error}") from error


class Remote:
    def __init__(self, url: str) -> None:
        if not url.startswith(("http://", "https://")):
            raise StreamsvcError(
                f"--service takes the dashboard's URL, such as http://127.0.0.1:8000, not {url!r}"
            )
        self._url = url.rstrip("/")

    def runs(self) -> Iterator[dict[str, Any]]:
        page: dict[str, Any] = {"next": "0"}
        while page["next"]:
            page = self._json("GET", "runs", cursor=page["next"], limit=200)
            yield from page["runs"]

    def kept(self, run: str | None) -> list[KeptTopic]:
        return [KeptTopic(**each) for each in self._json("GET", "kept", run=run, limit=MOST_TOPICS)["topics"]]

    def back_up(self, run: str | None, file: BinaryIO) -> None:
        with self._answer("GET", "backup", run=run) as answer:
            shutil.copyfileobj(answer, file)
            if answer.length:
                raise StreamsvcError(f"{self._url} broke off the backup")

    def delete(self, run: str, force: bool) -> None:
        with self._answer("DELETE", "run", run=run, force=force):
            pass

    def release(self, run: str | None) -> int:
        return self._json("POST", "kept/release", run=run)["messages"]

    def discard(self, run: str) -> int:
        return self._json("DELETE", "kept", run=run)["messages"]

    def _json(self, method: str, route: str, **query: object) -> Any:
        with self._answer(method, route, **query) as answer:
            return json.load(answer)

    @contextmanager
    def _answer(self, method: str, route: str, **query: object) -> Iterator[Any]:
        given = urlencode({name: value for name, value in query.items() if value is not None})
        request = Request(f"{self._url}/api/v1/{route}?{given}", method=method)
        if token := secret("HTTP_TOKEN"):
            request.add_unredirected_header("Authorization", f"Bearer {token}")
        try:
            with build_opener(ProxyHandler({})).open(request) as answer:
                yield answer
        except HTTPError as error:
            cause = str(error)
            with error, suppress(ValueError, KeyError, TypeError):
                cause = json.load(error)["detail"]
            hint = "; set STREAMSVC_HTTP_TOKEN" if error.code == 401 else ""
            raise StreamsvcError(f"{self._url}: {cause}{hint}") from error
        except (URLError, HTTPException, ConnectionError, json.JSONDecodeError) as error:
            raise StreamsvcError(f"no streamsvc service answers at {self._url}: {error}") from error
