"""Runs `ripplerec` as a version would in which the default of the setting `recency` is 0.7.

The source is changed as it is imported. A changed copy of the package would compile its kernels.
"""

import re
from importlib.machinery import SourceFileLoader

usual_code = SourceFileLoader.get_code


def changed_code(loader, name):
    if not name.startswith("ripplerec.store.settings"):  # one module in the release, or a package
        return usual_code(loader, name)
    source = re.sub(r"(?m)^(    recency: .*) = [\d.]+$", r"\1 = 0.7", loader.get_source(name))
    return compile(source, loader.path, "exec")


if __name__ == "__main__":
    SourceFileLoader.get_code = changed_code
    from ripplerec.cli import main
    from ripplerec.store import Settings

    assert Settings().recency == 0.7
    main()
