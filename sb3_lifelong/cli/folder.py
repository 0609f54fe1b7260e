"""A comparison's folder. A run is in it whole or not at all, so a sweep can always be resumed."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from sb3_lifelong.cli.sweep import Sweep
from sb3_lifelong.cli.usage import UsageError
from sb3_lifelong.cli.worker import Outcome, Run
from sb3_lifelong.storage import files
from sb3_lifelong.version import versions

_ELSEWHERE = "Choose another folder with --out."


def _file_name(algorithm: str) -> str:
    """Windows allows no colon in one."""
    return algorithm.replace(":", ".")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self._settings_path = path, path / "settings.json"

    def claim(self, sweep: Sweep, runs: list[Run]) -> None:
        """Start the folder, or make sure that it holds this same sweep. More algorithms and seeds may join it."""
        asked = json.loads(json.dumps(asdict(sweep)))
        saved = self._saved() or {"settings": asked, "seeds": [], "versions": versions()}
        arguments = saved["settings"]["arguments"]
        # An algorithm that has finished no run has no result that other arguments could be mixed up with.
        finished = {name for name in arguments if any(self.path.glob(f"runs/{_file_name(name)}/seed_*"))}
        held = {
            "later": [],
            "eval_episodes": None,
            **saved["settings"],
            **{f"{name}'s arguments": arguments.get(name) for name in finished},
        }
        wanted = {**asked, **{f"{name}'s arguments": value for name, value in asked["arguments"].items()}}
        for name in held.keys() & wanted.keys() - {"arguments"}:
            if held[name] != wanted[name]:
                raise UsageError(
                    f"{self.path} was made with other settings ({name}: {held[name]} there, {wanted[name]} now), and "
                    f"is left as it is. {_ELSEWHERE}"
                )
        record = {
            "format_version": files.FORMAT_VERSION,
            "settings": {**asked, "arguments": {**arguments, **asked["arguments"]}},
            "seeds": sorted({*saved["seeds"], *(run.seed for run in runs)}),
            "versions": saved["versions"],
        }
        try:
            self.write("settings.json", json.dumps(record, indent=2) + "\n")
        except OSError as error:
            raise UsageError(f"Cannot write to {self.path}: {error.strerror}. {_ELSEWHERE}") from error

    def _saved(self) -> dict[str, Any] | None:
        if not self._settings_path.exists():
            if self.path.is_file() or any(not path.name.startswith(".") for path in self.path.glob("*")):
                raise UsageError(f"{self.path} exists and is not a comparison's folder. {_ELSEWHERE}")
            return None
        try:
            saved = json.loads(self._settings_path.read_bytes())
            files.check_format(saved["format_version"], self._settings_path)
            return {name: saved[name] for name in ("settings", "seeds", "versions")}
        except (ValueError, KeyError, TypeError) as error:
            raise UsageError(
                f"{self._settings_path} cannot be read as a comparison's ({error}). {_ELSEWHERE}"
            ) from error

    def write(self, name: str | Path, text: str) -> None:
        files.write_atomically(self.path / name, lambda file: file.write(text.encode()))

    def _home(self, run: Run) -> Path:
        return self.path / "runs" / _file_name(run.algorithm) / f"seed_{run.seed}"

    def has(self, run: Run) -> bool:
        return (self._home(run) / "run.json").exists()

    def error_path(self, run: Run) -> Path:
        return self.path / "failures" / f"{_file_name(run.algorithm)}_seed_{run.seed}.txt"

    def store(self, outcome: Outcome) -> None:
        if outcome.error is not None:
            self.write(self.error_path(outcome.run).relative_to(self.path), outcome.error)
            return
        home, draft = self._home(outcome.run), self.path / ".draft"
        for path in (draft, home):
            shutil.rmtree(path, ignore_errors=True)
        for name, contents in outcome.files.items():
            files.write_atomically(draft / name, lambda file: file.write(contents))  # noqa: B023
        home.parent.mkdir(parents=True, exist_ok=True)
        draft.rename(home)
        self.error_path(outcome.run).unlink(missing_ok=True)

    def finished(self) -> list[Run]:
        saved = self._saved() or {}
        runs = (Run(name, seed) for name in saved["settings"]["arguments"] for seed in saved["seeds"])
        return [run for run in runs if self.has(run)]

    def episodes(self, run: Run) -> pd.DataFrame:
        table = pd.read_csv(self._home(run) / "episodes.csv")
        return table.assign(**run._asdict())[[*run._fields, *table]]

    def details(self, run: Run) -> dict[str, Any]:
        return json.loads((self._home(run) / "run.json").read_bytes())
