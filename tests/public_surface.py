"""List every public name with its signature: ``python -m tests.public_surface``."""

import importlib
import inspect

MODULES = ["", ".formula.api", ".datasets", ".simulation", ".exceptions", ".results.api"]


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in parameters if one.name != "self"]
    return str(inspect.Signature(bare))


def public_objects():
    for suffix in MODULES:
        module = importlib.import_module(f"sdlearn{suffix}")
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}", value
            ours = [base for base in getattr(value, "__mro__", ()) if "sdlearn" in base.__module__]
            for member in sorted({key for base in ours for key in vars(base) if key[0] != "_"}):
                found = getattr(value, member)
                hidden = getattr(getattr(found, "fget", None), "__name__", "") == "absent"
                if not hidden and member not in getattr(value, "__dataclass_fields__", ()):
                    yield f"{module.__name__}.{name}.{member}", found


def surface():
    for name, value in public_objects():
        built_by_users = inspect.isclass(value) and not any(
            x in name for x in (".results.", ".exc")
        )
        yield name + (
            _signature(value)
            if inspect.isfunction(value) or inspect.ismethod(value) or built_by_users
            else ""
        )


if __name__ == "__main__":
    print("\n".join(surface()))
