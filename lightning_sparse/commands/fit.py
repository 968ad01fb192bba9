"""``lightning-sparse fit``, ``validate`` and ``test``: LightningCLI with a ``sparsity`` section."""

import dataclasses
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any, NoReturn

from pytorch_lightning import Trainer
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI
from typing_extensions import override

from lightning_sparse.callback import SparsityCallback
from lightning_sparse.errors import SparsityError, SparsityWarning, import_extra
from lightning_sparse.files.text import open_text


class _Parser(LightningArgumentParser):
    @override
    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Any:
        """Decode a config as data files are decoded. jsonargparse would use the locale's encoding."""
        if not Path(path).is_file():
            return super().parse_path(path, *args, **kwargs)
        with open_text(path) as text:
            content = text.read()
        with import_extra("jsonargparse", "recipes").Path(path).relative_path_context():
            try:
                return self.parse_string(content, os.fspath(path), *args, **kwargs)
            except SparsityError as error:
                raise SparsityError(f"{path}: {error}") from error

    @override
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """Leave out the page of usage, and the list of types that were tried, which would bury the message."""
        missing_extra = re.search(r"This feature needs .*", message)
        raise SparsityError(missing_extra[0] if missing_extra else message) from ex


class SparseCLI(LightningCLI):
    """Takes any model and datamodule. The callback comes from ``sparsity``, or from ``trainer.callbacks``.

    Unlike a list of callbacks, the ``sparsity`` section merges across config files and the command line.
    """

    def __init__(self, args: list[str] | None = None, **kwargs: Any) -> None:
        import_extra("jsonargparse", "recipes")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "LightningCLI's args parameter")
            super().__init__(
                args=args,
                parser_kwargs={"prog": "lightning-sparse"},
                # A resumed run, or one logged to W&B, shares its folder with an earlier one.
                save_config_kwargs={"overwrite": True},
                **kwargs,
            )

    @override
    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = super().init_parser(**kwargs)
        parser.__class__ = _Parser  # Lightning 2.4 has no parser_class.
        return parser

    @override
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(SparsityCallback, "sparsity", instantiate=False)
        parser.add_argument(
            "--divide_lam_by_samples",
            type=bool,
            default=False,
            help="Divide sparsity.method's lam by the number of training samples, as the convex experiments do.",
        )

    @override
    def instantiate_classes(self) -> None:
        """Bring out our own message from under jsonargparse's list of the types that it tried."""
        try:
            super().instantiate_classes()
        except ValueError as error:
            cause: BaseException | None = error
            while cause is not None and not isinstance(cause, SparsityError):
                cause = cause.__cause__
            if cause is None or cause is error:
                raise
            raise SparsityError(str(cause)) from error

    @override
    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self._get(self.config_init, "trainer.callbacks") or []
        callbacks = list(given) if isinstance(given, list) else [given]
        if self.subcommand in ("fit", None) and (options := self.sparsity_options()):
            if any(isinstance(other, SparsityCallback) for other in callbacks):
                raise SparsityError(
                    "There is a SparsityCallback under trainer.callbacks, and a sparsity section too. Keep one of them."
                )
            callbacks.append(SparsityCallback(**options))
        return super().instantiate_trainer(**{"callbacks": callbacks, **kwargs})

    def sparsity_options(self) -> dict[str, Any] | None:
        """The callback's arguments from the ``sparsity`` section, unless that was left as it is."""
        if self._get(self.config, "sparsity") == self._parser(self.subcommand).get_defaults()["sparsity"]:
            return None
        options = dict(vars(self._get(self.config_init, "sparsity")))
        if self._get(self.config, "divide_lam_by_samples"):
            method = options["method"]
            if method is None or self.datamodule is None:
                raise SparsityError("divide_lam_by_samples needs sparsity.method and data. Give both, or turn it off.")
            self.datamodule.prepare_data()
            self.datamodule.setup("fit")
            samples = len(self.datamodule.train_dataloader().dataset)
            options["method"] = dataclasses.replace(method, lam=method.lam / samples)
        return options

    def before_fit(self) -> None:
        if not any(isinstance(callback, SparsityCallback) for callback in getattr(self.trainer, "callbacks", [])):
            message = (
                "This run trains a dense model. To prune it, give --sparsity.target_sparsity or --sparsity.method."
            )
            warnings.warn(message, SparsityWarning, stacklevel=1)

    def after_fit(self) -> None:
        if self.trainer.is_global_zero:
            for name, value in sorted(self.trainer.callback_metrics.items()):
                if name.count("/") < 2:
                    print(f"{name:<28}{float(value):.4g}")


def main(argv: list[str]) -> None:
    # As with ``python train.py``, a class_path may name a module in the working folder.
    sys.path.append(str(Path.cwd()))
    SparseCLI(argv)
