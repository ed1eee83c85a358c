"""The public names and signatures of the installed package, as plain data.

    python tests/interface.py > tests/reference/interface_N.json

records a release. The files of earlier releases are never changed.
"""

import dataclasses
import inspect
import json

import meenvelope

MODELS = ("MixedEnvelope", "ResponseEnvelope")  # the only classes that users construct


def parameters(function):
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def describe(value):
    return parameters(value) if inspect.isroutine(value) else "attribute"


def interface():
    found = {}
    for module in (meenvelope, meenvelope.comparison, meenvelope.datasets, meenvelope.simulation):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(value):
                found[path] = describe(value)
            elif issubclass(value, Warning):
                found[path] = [base.__name__ for base in value.__mro__]
            else:
                found[path] = parameters(value) if name in MODELS else "class"
                members = {member: describe(getattr(value, member)) for member in dir(value) if member[0] != "_"}
                if dataclasses.is_dataclass(value):
                    members |= {field.name: "attribute" for field in dataclasses.fields(value)}
                found |= {f"{path}.{member}": description for member, description in members.items()}
    return found


if __name__ == "__main__":
    print(
        "{",
        ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()),
        "}",
        sep="\n",
    )
