"""Which source file uses which, read from `use` declarations and qualified paths, with re-exports followed."""

import re
from graphlib import CycleError, TopologicalSorter


def without_comments_and_tests(text):
    code = re.split(r"#\[cfg\((?:all\()?test\b.*\n(?:pub\S* )?mod \w+ \{", text)[0]
    return re.sub(r'"(?:\\.|[^"\\])*"|\'"\'|//[^\n]*', "", code, flags=re.DOTALL)


def read_modules(source):
    """The code of each module that is not only for tests, by its path within the crate."""
    files = {path.relative_to(source).with_suffix("").parts: path for path in source.rglob("*.rs")}
    return {
        parts: without_comments_and_tests(path.read_text())
        for parts, path in files.items()
        if not {"tests", "testing", "lib", "main"} & set(parts)
    }


def expand(tree):
    """The paths of a use tree, each with the name that it binds: `a::{b, c as d}` gives (a, b) as b, and (a, c) as d."""
    stack, paths = [()], []
    for word, alias, opens, closes in re.findall(r"((?:[\w*]+(?:::)?)+)(?: as (\w+))?\s*(\{)?|(\})", tree):
        if closes:
            stack.pop()
            continue
        path = stack[-1] + tuple(part for part in word.split("::") if part and (part != "self" or not stack[-1]))
        if opens:
            stack.append(path)
        else:
            paths.append((path, alias or path[-1]))
    return paths


class Crate:
    def __init__(self, modules):
        self.modules = modules
        self.uses = {
            module: [found for tree in re.findall(r"\buse ([^;<]*);", code) for found in expand(tree)]
            for module, code in modules.items()
        }

    def resolve(self, module, path):
        """The module that defines what `path` names inside `module`, or None if it is from another crate."""
        first, rest = path[0], path[1:]
        if first in ("crate", "super", "self") or (*module, first) in self.modules:
            inner = {"crate": (), "super": module[:-1], "self": module}.get(first, (*module, first))
            return (rest and self.resolve(inner, rest)) or inner
        for used, name in self.uses.get(module, []):
            if name == first and used[0] != first:
                return self.resolve(module, used + rest)
        for used, name in self.uses.get(module, []):
            # The variants of an enum are no module's items.
            inner = name == "*" and used[-2].islower() and used[0] != first and self.resolve(module, used[:-1])
            if inner and re.search(rf"\b(fn|struct|enum|trait|type|const|static) {first}\b", self.modules[inner]):
                return inner
        return None

    def imports(self, module):
        qualified = re.findall(r"(?<![\w:])[a-z_]\w*(?:::\w+)+", re.sub(r"\buse [^;<]*;", "", self.modules[module]))
        paths = [path for path, _ in self.uses[module]] + [tuple(path.split("::")) for path in qualified]
        return {self.resolve(module, path) for path in paths} - {None, (), module}

    def cycle(self, folder):
        """A cycle among the folder's files and subfolders, if there is one. The folder's own module does not count."""
        depth, graph = len(folder), {}
        inside = {module for module in self.modules if len(module) > depth and module[:depth] == folder}
        for module in inside:
            others = {used[depth] for used in self.imports(module) & inside}
            graph.setdefault(module[depth], set()).update(others - {module[depth]})
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            return error.args[1][::-1]
        return None
