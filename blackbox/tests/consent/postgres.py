"""A real PostgreSQL on loopback, in a folder of its own."""

import json
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any, Self

from harness import Cluster, free_port

PASSWORD = "pg-password-51c7"


def programs() -> Path:
    on_path = shutil.which("initdb")
    found = [Path(on_path).resolve()] if on_path else sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    assert found, "PostgreSQL is not installed"
    return found[-1].parent


class Postgres:
    """Use it in a `with`. mcpq logs in as `mcpq`, which owns a database and is no superuser."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster, self.port, self.programs = cluster, free_port(), programs()
        # Not under pytest's folder, which only its owner may enter.
        self.folder = Path(tempfile.mkdtemp(prefix="mcpq-postgres-"))
        self.unprivileged: list[str] = []
        if os.geteuid() == 0:
            user = pwd.getpwnam("nobody")
            os.chown(self.folder, user.pw_uid, user.pw_gid)
            ids = [f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}"]
            self.unprivileged = ["setpriv", *ids, "--clear-groups"]

    def __enter__(self) -> Self:
        flags = ["--username=postgres", "--auth=trust", "--no-sync", "--encoding=UTF8", "--locale=C"]
        command = [*self.unprivileged, str(self.programs / "initdb"), *flags, str(self.folder)]
        subprocess.run(command, cwd=self.folder, check=True, stdout=subprocess.DEVNULL, timeout=120)
        rules = "host all postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n"
        (self.folder / "pg_hba.conf").write_text(rules)
        self.start()
        self.execute(self.url("postgres", "postgres"), f"create role mcpq login password '{PASSWORD}'")
        return self

    def __exit__(self, *_: object) -> None:
        self.crash()
        shutil.rmtree(self.folder)

    def start(self) -> None:
        settings = [
            f"port={self.port}",
            "listen_addresses=127.0.0.1",
            "unix_socket_directories=",
            "fsync=off",
        ]
        flags = ["-D", str(self.folder), *(f"--{it}" for it in settings)]
        self.process = self.cluster.spawn(
            "postgres", [*self.unprivileged, self.programs / "postgres", *flags]
        )
        self.process.expect("ready to accept connections")

    def crash(self) -> None:
        """An immediate shutdown: connections break, and the next start recovers from the log."""
        self.process.popen.send_signal(signal.SIGQUIT)
        self.process.popen.wait(60)

    def url(self, database: str, login: str = f"mcpq:{PASSWORD}") -> str:
        return f"postgres://{login}@127.0.0.1:{self.port}/{database}"

    def create(self, database: str) -> str:
        self.execute(self.url("postgres", "postgres"), f"create database {database} owner mcpq")
        return self.url(database)

    def execute(self, url: str, statement: str) -> str:
        command = [str(self.programs / "psql"), "-XAt", url, "-c", statement]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def rows(self, url: str, query: str) -> Any:
        return json.loads(self.execute(url, f"select coalesce(json_agg(it), '[]') from ({query}) as it"))
