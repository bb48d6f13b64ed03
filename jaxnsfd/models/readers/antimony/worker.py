"""A script that runs libAntimony in a process of its own: worker.py SOURCE ANSWER MOST_BYTES.

It imports nothing of jaxnsfd, so that it starts at once. The answer is a JSON file, since the library may print.
"""

import json
import sys
from contextlib import suppress
from pathlib import Path


def convert(text: str) -> dict[str, str]:
    import antimony

    if antimony.loadAntimonyString(text) < 0:
        return {"error": antimony.getLastError() or "it gave no reason"}
    main = antimony.getMainModuleName()
    sbml = antimony.getSBMLString(main)
    error = antimony.getLastError() or ("" if sbml else "it gave no reason")
    return {"error": error, "main": main, "sbml": sbml, "warnings": antimony.getWarnings() or ""}


def limit_memory(most: int) -> None:
    """Where the system has such limits. A crash then leaves no core dump either."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (most, most))


if __name__ == "__main__":
    source, answer, most = sys.argv[1:]
    limit_memory(int(most))
    Path(answer).write_text(json.dumps(convert(Path(source).read_text(encoding="utf-8"))), encoding="utf-8")
