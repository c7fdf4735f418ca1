"""Option parsing that every job shares: value checks, ``--config`` and the common flags."""

import argparse
import difflib
import json
import math
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any, NoReturn, TypeVar

from tmmsb_spark.defaults import DEFAULTS
from tmmsb_spark.engine.session import read_before_session
from tmmsb_spark.errors import InputError, as_input_error
from tmmsb_spark.storage.cluster import is_from_glue

# AWS Glue passes only ``--key value`` pairs, and among them a number of its own. So there the input
# is given as ``--input PATH``, and a switch as ``--overwrite true``.

# Those of Glue's reference of job parameters, and those that its launcher adds.
_OWN_FLAGS = (
    *("JOB_*", "WORKFLOW_*", "SECURITY_CONFIGURATION", "TempDir", "RedshiftTempDir"),
    *("enable-*", "disable-proxy*", "extra-*", "job-*", "glue-*", "internal-*", "tenant-*"),
    *("continuous-log-*", "custom-log*", "customer-*-env-vars", "spark-event-logs-path"),
    *("additional-python-modules", "python-modules-installer-option", "python-virtual-env*"),
    *("auto-scale-within-microbatch", "continuation-option", "datalake-formats", "encryption-type"),
    *("executor-cores", "scriptLocation", "use-postgres-driver", "user-jars-first"),
    *("write-shuffle-*", "class", "conf", "debug", "endpoint", "mode"),
)
_YES, _NO = ("true", "yes", "y", "on", "1"), ("false", "no", "n", "off", "0")


def ordinary_arguments(
    argv: Sequence[str], actions: Mapping[str, argparse.Action]
) -> tuple[list[str], list[str]]:
    """The same as a command line, and the switches that are turned off."""
    groups: list[list[str]] = [[]]
    for word in argv:
        if word.startswith("--"):
            groups.append(word.split("=", 1))
        else:
            groups[-1].append(word)
    inputs, options, switched_off = groups[0], [], []
    for flag, *values in groups[1:]:
        action = actions.get(flag)
        if flag == "--input":
            inputs += values
        elif action is None and any(fnmatchcase(flag, f"--{own}") for own in _OWN_FLAGS):
            continue
        elif action is None:
            raise InputError(f"{flag} is neither an option of this job nor one of AWS Glue's.")
        elif action.nargs != 0:
            options += [flag, *values]
        elif _is_on(flag, values):
            options.append(flag)
        else:
            switched_off.append(flag)
    return inputs + options, switched_off


def _is_on(flag: str, values: list[str]) -> bool:
    answer = " ".join(values).strip().lower() if values else "true"
    if answer not in _YES + _NO:
        raise InputError(f"{flag} takes true or false, not {answer!r}.")
    return answer in _YES


T = TypeVar("T")


class JobParser(argparse.ArgumentParser):
    """Reports errors as InputError, and takes any option from a TOML file too."""

    def __init__(self, prog: str, description: str) -> None:
        # Abbreviations would break as soon as a later release adds a similar flag.
        super().__init__(prog=prog, description=description, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.rstrip('.')}. See '{self.prog} --help'.")

    def shorten_usage(self) -> None:
        """Only what is needed. The list of some thirty options follows it anyway."""
        words = ["%(prog)s"]
        for action in sorted(self._actions, key=lambda action: bool(action.option_strings)):
            if not action.option_strings:
                words.append(f"{action.metavar}...")
            elif action.required:
                words.append(f"{action.option_strings[0]} {action.metavar or action.dest.upper()}")
        self.usage = self.usage or " ".join([*words, "[options]"])

    def parse_with_config(self, argv: Sequence[str]) -> argparse.Namespace:
        """The file's settings become flags, so argparse checks them as it does any other."""
        switched_off: list[str] = []
        if is_from_glue(argv):
            argv, switched_off = ordinary_arguments(argv, self._option_string_actions)
        finder = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
        finder.add_argument("--config", nargs="?")
        path = finder.parse_known_args(argv)[0].config
        settings = _read_toml(path) if path else {}
        self.set_defaults(spark_properties=dict(_flatten(settings.pop("spark", {}), "spark")))
        for action in self._get_positional_actions():
            if action.dest in settings:
                action.nargs, action.required = "*", False
                action.default = _texts(settings.pop(action.dest))
        configured = dict(self._as_flag(path, key, value) for key, value in settings.items())
        given = {word.partition("=")[0] for word in [*argv, *switched_off]}
        from_file = [flag for flag in configured if flag not in given]
        words = [word for flag in from_file for word in configured[flag]]
        try:
            return self.parse_intermixed_args([*words, *argv])
        except InputError as error:
            if any(str(error).startswith(f"argument {flag}:") for flag in from_file):
                raise InputError(f"{path}: {str(error).removeprefix('argument --')}") from None
            raise

    def _as_flag(self, path: str, key: str, value: Any) -> tuple[str, list[str]]:
        """A setting's flag, and the words that give it that value."""
        flag = f"--{key.replace('_', '-')}"
        action = self._option_string_actions.get(flag)
        if action is None or action.dest in ("help", "config"):
            close = difflib.get_close_matches(key, [known.dest for known in self._actions], n=1)
            advice = f"Did you mean {close[0]!r}?" if close else f"See '{self.prog} --help'."
            raise InputError(f"{path}: {key!r} is not an option of this job. {advice}")
        if action.nargs == 0:
            if not isinstance(value, bool):
                raise InputError(f"{path}: {key} must be true or false, not {value!r}.")
            return flag, [flag] if value else []
        if isinstance(action, argparse._AppendAction):
            return flag, [f"{flag}={text}" for text in _texts(value)]
        return flag, [f"{flag}={','.join(_texts(value))}"]


def add_common_arguments(parser: argparse.ArgumentParser, uses_spark: bool) -> None:
    group = parser.add_argument_group("running")
    group.add_argument("--config", metavar="FILE", help="read options from TOML; flags win")
    if uses_spark:
        group.add_argument(
            "--master",
            metavar="URL",
            help="Spark master, or sc://HOST for Spark Connect "
            "(default: that of spark-submit, else every core of this machine)",
        )
    group.add_argument("--quiet", action="store_true", help="show no progress")
    group.add_argument("--verbose", action="store_true", help="show tracebacks and any Spark log")


def add_output_arguments(
    parser: argparse.ArgumentParser, what: str, metavar: str = "DIR", required: bool = True
) -> None:
    parser.add_argument("--output", required=required, metavar=metavar, help=what)
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace this job's earlier files, once the new are whole",
    )


def add_model_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", required=True, help="a model folder, as 'fit' writes it")


def add_seed_argument(parser: argparse.ArgumentParser, what: str = "random seed") -> None:
    add_count(parser, "--seed", what, default=DEFAULTS.seed, least=0, metavar="S")


def add_count(
    group: argparse._ActionsContainer,
    flag: str,
    what: str,
    default: int | None = None,
    least: int = 1,
    metavar: str = "N",
) -> None:
    """A flag that takes a whole number. Its help names the ``default``, if there is one."""
    shown = what if default is None else f"{what} (default: {default})"
    group.add_argument(flag, type=whole_number(least), default=default, metavar=metavar, help=shown)


def whole_number(least: int) -> Callable[[str], int]:
    return checked(int, lambda value: value >= least, f"a whole number of {least} or more")


def number(least: float, most: float = math.inf) -> Callable[[str], float]:
    span = f"of {least:g} or more" if most == math.inf else f"from {least:g} to {most:g}"
    return checked(float, lambda x: least <= x <= most and math.isfinite(x), f"a number {span}")


def checked(
    convert: Callable[[str], T], is_valid: Callable[[T], bool], expected: str
) -> Callable[[str], T]:
    """A flag's ``type``, whose refusal says what was ``expected``."""

    def parse(text: str) -> T:
        with suppress(ValueError):
            if is_valid(value := convert(text)):
                return value
        raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}")

    return parse


def _read_toml(path: str) -> dict[str, Any]:
    with as_input_error(f"{path} cannot be read", "Check the path after --config.", OSError):
        content = read_before_session(path)
    try:
        settings = tomllib.loads(content.decode(json.detect_encoding(content)))
    except UnicodeError:
        raise InputError(f"{path}: not UTF-8 text. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}. Correct that line.") from None
    if not isinstance(settings.get("spark", {}), dict):
        raise InputError(f"{path}: 'spark' must be a [spark] table of Spark properties.")
    return settings


def _texts(value: Any) -> list[str]:
    return [str(item) for item in (value if isinstance(value, list) else [value])]


def _flatten(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        name = key if key.startswith("spark.") else f"{prefix}.{key}"
        if isinstance(value, dict):
            yield from _flatten(value, name)
        else:
            yield name, str(value).lower() if isinstance(value, bool) else str(value)
