"""Files: where they go, what they hold, and what is needed to open them."""

import io

from argument_values import halve, refused

import elnoise
import elnoise.sklearn
from elnoise import ELNoisyLogit

from support import FORMULA


def rows(data, results, aipw, folder):

    def written(save):
        def call(**options):
            save(**options)
            files = [(path.name, path.stat().st_size) for path in folder.iterdir()]
            for name, _ in files:
                (folder / name).unlink()
            return files

        return call

    def opened(load, file_argument):
        def call(**options):
            return load(**options | {file_argument: io.BytesIO(options[file_argument])}).predict(
                data
            )

        return call

    def content(formula):
        file = io.BytesIO()
        ELNoisyLogit.from_formula(formula, data, eval_env={"f": lambda x: x / 2}).fit().save(file)
        return file.getvalue()

    first, second = folder / "a.txt", folder / "b.txt"
    yield "Exported.save", written(results.summary().save), {"path": first}, {"path": second}
    yield "Saved.save", written(results.model.save), {"fname": first}, {"fname": second}
    others = {"fname": second, "remove_data": True}
    yield "BaseResults.save", written(results.save), {"fname": first}, others
    needs_f, plain = content("noisy ~ f(x1)"), content(FORMULA)
    for name, load, file in (("load", elnoise.load, "file"), ("Saved.load", results.load, "fname")):
        usual = {file: needs_f, "namespace": {"f": halve}}
        yield name, opened(load, file), usual, {file: plain, "namespace": refused(None)}
