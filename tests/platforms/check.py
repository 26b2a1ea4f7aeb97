"""Run the smoke test's program in each of its ways, and check what a receiver on loopback gets."""

from __future__ import annotations

import argparse
import gzip
import json
import os
import ssl
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

Json = dict[str, Any]
LEDGER, APP = 1, 2


class Receiver(ThreadingHTTPServer):
    """Keeps each item's project, type and payload."""

    def __init__(self, tls: ssl.SSLContext | None = None) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.items: list[tuple[int, str, Json]] = []
        self.is_down = False
        self.scheme = "https" if tls else "http"
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def dsn(self, project: int) -> str:
        return f"{self.scheme}://key@127.0.0.1:{self.server_port}/{project}"

    def payloads(self, project: int, kind: str = "event") -> list[Json]:
        return [item[2] for item in self.items if item[:2] == (project, kind)]

    def messages(self, project: int) -> list[str]:
        return [event["logentry"]["formatted"] for event in self.payloads(project)]


class Handler(BaseHTTPRequestHandler):
    server: Receiver

    def do_POST(self) -> None:
        envelope = gzip.decompress(self.rfile.read(int(self.headers["Content-Length"])))
        if self.server.is_down:
            return
        lines = [json.loads(line) for line in envelope.splitlines()[1:]]
        for header, payload in zip(lines[::2], lines[1::2], strict=True):
            self.server.items.append((int(self.path.split("/")[2]), header["type"], payload))
        self.send_response_only(200)
        self.send_header("Content-Length", "0")
        self.end_headers()


@dataclass(frozen=True)
class Program:
    command: list[str]
    is_windows: bool
    scratch: Path

    def run(self, how: str, receiver: Receiver, status: int = 0, **options: object) -> str:
        """Returns its standard error."""
        options = {"dsn": receiver.dsn(APP), "shutdown_timeout": "60s", **options}
        variables = {key: value for key, value in os.environ.items() if "SENTRY" not in key}
        variables |= {f"SENTRY_{key.upper()}": str(value) for key, value in options.items()}
        variables |= {"LEDGER_DSN": receiver.dsn(LEDGER), "NO_PROXY": "*", "no_proxy": "*"}
        result = subprocess.run(
            [*self.command, how],
            env=variables,
            capture_output=True,
            text=True,
            timeout=300,
            check=False,
        )
        assert result.returncode == status, result
        return result.stderr


def routes_each_crate_and_sends_when_main_returns(program: Program) -> None:
    receiver = Receiver()
    program.run("route", receiver, traces_sample_rate=1)
    assert receiver.messages(LEDGER) == ["card declined"], receiver.items
    assert receiver.messages(APP) == ["order abandoned"], receiver.items
    [inner], [outer] = (receiver.payloads(project, "transaction") for project in (LEDGER, APP))
    assert inner["contexts"]["trace"]["parent_span_id"] == outer["contexts"]["trace"]["span_id"]


def names_a_panics_frames_and_routes_it(program: Program) -> None:
    receiver = Receiver()
    program.run("panic", receiver, status=101)
    [event] = receiver.payloads(LEDGER)
    frames = event["exception"]["values"][-1]["stacktrace"]["frames"]
    seen = [(frame.get("function"), frame.get("module"), frame.get("in_app")) for frame in frames]
    assert seen == [("smoke::main", "smoke", False), ("ledger::split", "ledger", True)], seen
    assert frames[-1]["filename"].endswith("lib.rs") and frames[-1]["lineno"] > 0, frames


def sends_at_exit(program: Program) -> None:
    receiver = Receiver()
    # Windows ends every other thread before it tells us, so there the program must flush.
    program.run("flush-and-exit" if program.is_windows else "exit", receiver, status=3)
    assert receiver.messages(APP) == ["giving up"], receiver.items


def sends_its_spool_at_the_next_start(program: Program) -> None:
    receiver, spool = Receiver(), program.scratch / "spool"
    receiver.is_down = True
    program.run("route", receiver, spool_dir=spool, shutdown_timeout="10s")
    receiver.is_down = False
    program.run("nothing", receiver, spool_dir=spool)
    assert receiver.messages(LEDGER) == ["card declined"], receiver.items
    assert receiver.messages(APP) == ["order abandoned"], receiver.items
    assert not list(spool.rglob("*.gz"))


def sends_over_tls_only_to_a_server_that_it_trusts(program: Program) -> None:
    key, certificate = program.scratch / "key.pem", program.scratch / "certificate.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    request += " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    files = ["-keyout", str(key), "-out", str(certificate)]
    subprocess.run([*request.split(), *files], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    receiver = Receiver(tls)
    warnings = program.run("route", receiver, max_retries=0)
    assert not receiver.items and "certificate" in warnings, warnings
    program.run("route", receiver, ca_certs=certificate)
    assert receiver.messages(LEDGER) == ["card declined"], receiver.items


def profile_of(program: Program) -> tuple[list[Json], str]:
    receiver = Receiver()
    warnings = program.run("profile", receiver, traces_sample_rate=1, profiles_sample_rate=1)
    assert receiver.payloads(APP, "transaction"), receiver.items
    return receiver.payloads(APP, "profile"), warnings


def profiles_reach_main_from_the_c_library(program: Program) -> None:
    [payload], _ = profile_of(program)
    profile = payload["profile"]
    stacks = [profile["stacks"][sample["stack_id"]] for sample in profile["samples"]]
    named = [[profile["frames"][index].get("function") for index in stack] for stack in stacks]
    named = [names for names in named if names != ["(idle or other work)"]]
    whole = [names for names in named if {"smoke::work_in_libc", "smoke::main"} <= set(names)]
    print(f"{len(whole)} of {len(named)} samples reach main")
    assert len(named) >= 20 and len(whole) >= 0.95 * len(named)


def names_a_stripped_image_after_its_file(program: Program) -> None:
    receiver, stripped = Receiver(), program.scratch / "stripped"
    subprocess.run(["strip", "-o", stripped, *program.command], check=True)
    Program([str(stripped)], False, program.scratch).run("route", receiver)
    [image] = receiver.payloads(APP)[0]["debug_meta"]["images"]
    assert image["code_file"] == str(stripped.resolve()), image


def takes_a_profile_or_says_why_not(program: Program) -> None:
    profiles, warnings = profile_of(program)
    print(warnings.strip() or "it took a profile")
    assert profiles or "the profiler takes no samples" in warnings


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--windows", action="store_true")
    parser.add_argument("--profiles", action="store_true", help="a native, static Linux program")
    parser.add_argument("--emulated", action="store_true", help="Linux, perhaps without timers")
    parser.add_argument("command", nargs="+")
    arguments = parser.parse_args()
    checks: list[Callable[[Program], None]] = [
        routes_each_crate_and_sends_when_main_returns,
        names_a_panics_frames_and_routes_it,
        sends_at_exit,
        sends_its_spool_at_the_next_start,
        sends_over_tls_only_to_a_server_that_it_trusts,
    ]
    if arguments.profiles:
        checks += [profiles_reach_main_from_the_c_library, names_a_stripped_image_after_its_file]
    if arguments.emulated:
        checks += [takes_a_profile_or_says_why_not]
    failures = 0
    for check in checks:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                check(Program(arguments.command, arguments.windows, Path(scratch)))
                print(f"ok: {check.__name__}")
            except (AssertionError, LookupError, ValueError) as error:
                failures += 1
                print(f"FAILED: {check.__name__}: {error!r:.1000}")
    print(f"{len(checks) - failures} passed, {failures} failed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
