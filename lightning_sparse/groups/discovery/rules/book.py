"""The table of rules, by operation name."""

from collections.abc import Callable

from lightning_sparse.groups.discovery.flow import Channels, Flow, Opaque
from lightning_sparse.groups.discovery.observer import Call

Rule = Callable[[Flow, Call], Channels | None]
UnaryRule = Callable[[Flow, Call, Channels], Channels]

RULES: dict[str, Rule] = {}


def rule(names: str) -> Callable[[Rule], Rule]:
    """Register a rule for the operations named, which are separated by spaces."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names.split(), function))
        return function

    return register


def unary_rule(names: str) -> Callable[[UnaryRule], UnaryRule]:
    """Register a rule that is given the first argument's channels. No other argument may have any."""

    def register(function: UnaryRule) -> UnaryRule:
        @rule(names)
        def apply(flow: Flow, call: Call) -> Channels | None:
            if any(flow.channels(tensor) for tensor in call.tensors if tensor is not call.input):
                raise Opaque(f"it feeds {call.name}")
            channels = flow.channels(call.input)
            return channels and function(flow, call, channels)

        return function

    return register
