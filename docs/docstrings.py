"""Keep the API pages true to the code where griffe's reader of NumPy docstrings guesses.

It gives names that share an entry the first one's default, takes the first of several choices for
the default, and reads a type such as `ndarray (M,)` as Python.
"""

import re

import griffe

ENTRY = re.compile(r"^([\w*, ]+?) : (.+?)(?:, optional|, default .*)?$", re.M)
LISTS = (griffe.DocstringSectionParameters, griffe.DocstringSectionAttributes)


def default_of(parameter: griffe.Parameter, module: griffe.Module):
    """The signature's default, with a constant's value in place of its name."""
    if "variadic" in parameter.kind.value:
        return None
    name = str(parameter.default)
    return module[name].value if name.isupper() and name in module.members else parameter.default


class AsWritten(griffe.Extension):
    def on_object(self, *, obj: griffe.Object, **_) -> None:
        if obj.docstring is None or not (obj.is_function or obj.is_class):
            return
        types = {
            name: kind
            for names, kind in ENTRY.findall(obj.docstring.value)
            for name in names.split(", ")
        }
        for section in obj.docstring.parsed:
            for entry in section.value if isinstance(section, LISTS) else ():
                if not types.get(entry.name, "").isidentifier():  # a class keeps its link
                    entry.annotation = types.get(entry.name)
                if isinstance(entry, griffe.DocstringParameter) and entry.name in obj.parameters:
                    parameter = obj.parameters[entry.name]
                    entry.value = parameter.default = default_of(parameter, obj.module)
