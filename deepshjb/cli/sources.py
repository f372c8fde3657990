"""Config files, as people save them. They are read here and handed to Hydra already parsed."""

import re
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf.errors import OmegaConfBaseException

from .. import configs
from ..errors import SettingsError
from ..text import decode

UNREADABLE = "_unreadable_"  # stands in for a broken file, which is an error only if it is used
_MOST_BYTES, _MOST_VALUES, _MOST_LEVELS = 10**6, 10**5, 32  # of one file. Data belong in `data.path`


class _Loader(yaml.SafeLoader):
    """Reads numbers as people mean them, and refuses a key that is given twice."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.depth, self.sizes = 0, dict[int, tuple[int, int]]()  # of each node: its values, and its levels

    def compose_node(self, parent: Any, index: Any) -> Any:
        """It counts what an alias stands for too, since Hydra writes that out."""
        mark, self.depth = self.peek_event().start_mark, self.depth + 1
        if self.depth > _MOST_LEVELS:
            raise yaml.MarkedYAMLError(problem=f"the limit is {_MOST_LEVELS} levels of nesting", problem_mark=mark)
        is_alias = self.check_event(yaml.AliasEvent)
        node = super().compose_node(parent, index)
        assert node is not None
        if not is_alias:
            inner = [] if isinstance(node, yaml.ScalarNode) else node.value
            inner = [self.sizes[id(v)] for one in inner for v in (one if isinstance(one, tuple) else [one])]
            self.sizes[id(node)] = 1 + sum(v[0] for v in inner), max((v[1] + 1 for v in inner), default=0)
        values, levels = self.sizes.get(id(node), (0, _MOST_LEVELS))  # an alias within itself has no size yet
        if values > _MOST_VALUES or self.depth + levels > _MOST_LEVELS:
            problem = f"the limits are {_MOST_VALUES:,} values and {_MOST_LEVELS} levels of nesting, with all aliases"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)
        self.depth -= 1
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> dict:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


_INT, _FLOAT = "tag:yaml.org,2002:int", "tag:yaml.org,2002:float"
# YAML 1.1 reads 050 as octal, 1:30 as ninety, and -.5 and 1e-3 as text.
_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in rules if tag not in (_INT, _FLOAT, "tag:yaml.org,2002:timestamp")]
    for first, rules in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
_Loader.add_implicit_resolver(_INT, re.compile(r"[-+]?\d+(_\d+)*$"), list("-+0123456789"))
_Loader.add_implicit_resolver(
    _FLOAT, re.compile(r"[-+]?((\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?|\.inf)$"), list("-+.0123456789")
)
_Loader.add_constructor(_INT, lambda loader, node: int(node.value))


def read_yaml(path: Path) -> tuple[dict[str, Any], str | None]:
    """A file's content, and the package that its header names."""
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise ValueError(f"the limit is {_MOST_BYTES / 1e6:g} MB. Give large tables as data.path.")
        text = decode(path.read_bytes()).rstrip("\x1a").replace("\xa0", " ")
        if "\0" in text:
            raise ValueError("it is binary, or UTF-16 without a byte-order mark. Save it as UTF-8.")
        content = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise SettingsError(f"{path}{line}: {error.problem}") from error
    except (yaml.YAMLError, ValueError, OSError) as error:
        raise SettingsError(f"{path} cannot be read as YAML: {' '.join(str(error).split())}") from error
    if not isinstance(content, dict | None):
        raise SettingsError(f"{path}: expected lines of the form `key: value`, found a {type(content).__name__}")
    header = re.search(r"^\s*#\s*@package\s+(\S+)", text, re.MULTILINE)
    return content or {}, header[1] if header else None


def _files(folder: Path) -> dict[str, list[Path]]:
    found: dict[str, list[Path]] = {}
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() in (".yaml", ".yml") and not path.name.startswith("."):
            found.setdefault(path.relative_to(folder).with_suffix("").as_posix(), []).append(path)
    return found


def register(user_folder: Path | None, primary: str) -> dict[str, list[str]]:
    """Give Hydra the built-in files and the user's, which win. Returns the options of each group."""
    store = ConfigStore.instance()
    groups: dict[str, list[str]] = {}
    built_in = _files(Path(configs.__file__).parent)
    for key, paths in (built_in | (_files(user_folder) if user_folder else {})).items():
        group, _, name = key.rpartition("/")
        groups.setdefault(group, []).append(name)
        try:
            if len(paths) > 1:
                raise SettingsError(f"both {paths[0]} and {paths[1]} exist; keep one")
            content, package = read_yaml(paths[0])
            if key == primary and paths != built_in.get(key):
                content = _over(read_yaml(built_in["config"][0])[0], content)
            store.store(name=f"{name}.yaml", node=content, group=group or None, package=package)
        except (SettingsError, OmegaConfBaseException, RecursionError, TypeError, AttributeError) as error:
            message = str(error) if isinstance(error, SettingsError) else f"{paths[0]}: {str(error).splitlines()[0]}"
            if key == primary:
                raise SettingsError(message) from error
            store.store(
                name=f"{name}.yaml",
                node={UNREADABLE: message.replace("$", "")},
                group=group or None,
                package="_global_",
            )
    return groups


def _over(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A user's main file on top of ours, so that it needs to state only what differs."""
    chosen = [entry for entry in own.get("defaults") or [] if entry != "_self_"]
    named = {group.replace("/hydra", "hydra") for entry in chosen if isinstance(entry, dict) for group in entry}
    entries = [entry for entry in base["defaults"] if isinstance(entry, dict) and not named & set(entry)] + chosen
    entries.sort(key=lambda entry: isinstance(entry, dict) and any(key.startswith("override ") for key in entry))
    return _merged(base, own) | {"defaults": [*entries, "_self_"]}


def _merged(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    both = {key for key, value in own.items() if isinstance(value, dict) and isinstance(base.get(key), dict)}
    return base | own | {key: _merged(base[key], own[key]) for key in both}
