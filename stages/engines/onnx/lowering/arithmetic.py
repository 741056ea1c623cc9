"""Activations, arithmetic and reductions."""

import math

from ..builder import Builder, Unsupported, Value
from .site import Rules, Site

RULES = Rules()

_SAME_NAME = "Relu Sigmoid Tanh Abs Neg Sign Sqrt Exp Log Erf Sin Cos Floor Ceil Reciprocal HardSwish Mish"
_UNARY = {name.lower(): name for name in _SAME_NAME.split()}
_BINARY = {"add": "Add", "sub": "Sub", "mul": "Mul", "maximum": "Max", "minimum": "Min"}
_ON_BOOLEANS = {"add": "Or", "mul": "And", "maximum": "Or", "minimum": "And"}
_COMPARISONS = {
    "eq": "Equal",
    "ne": "Equal",
    "lt": "Less",
    "le": "LessOrEqual",
    "gt": "Greater",
    "ge": "GreaterOrEqual",
}
_REDUCTIONS = {"sum": "ReduceSum", "mean": "ReduceMean", "amax": "ReduceMax", "amin": "ReduceMin"}


@RULES.add(" ".join(_UNARY))
def _unary(g: Builder, call: Site) -> str:
    return g.node(_UNARY[call.operator], g.cast(call.x, call.dtype))


@RULES.add("round")
def _round(g: Builder, call: Site) -> str:
    if call.get("decimals"):
        raise Unsupported("with decimals")
    return g.node("Round", call.x)


@RULES.add("rsqrt")
def _rsqrt(g: Builder, call: Site) -> str:
    return g.node("Reciprocal", g.node("Sqrt", g.cast(call.x, call.dtype)))


@RULES.add("log_sigmoid")
def _log_sigmoid(g: Builder, call: Site) -> str:
    return g.node("Neg", g.node("Softplus", g.node("Neg", call.x)))


@RULES.add("silu")
def _silu(g: Builder, call: Site) -> str:
    return g.node("Mul", call.x, g.node("Sigmoid", call.x))


@RULES.add("gelu")
def _gelu(g: Builder, call: Site) -> str:
    return g.node("Gelu", call.x, approximate=call["approximate"])


@RULES.add("hardsigmoid")
def _hardsigmoid(g: Builder, call: Site) -> str:
    return g.node("HardSigmoid", call.x, alpha=1 / 6, beta=0.5)


@RULES.add("leaky_relu")
def _leaky_relu(g: Builder, call: Site) -> str:
    return g.node("LeakyRelu", call.x, alpha=float(call["negative_slope"]))


@RULES.add("elu celu")
def _elu(g: Builder, call: Site) -> str:
    x, stretch = call.x, call.get("input_scale") or 1 / call["alpha"]
    stretched = x if stretch == 1 else g.node("Mul", x, g.cast(stretch, call.dtype))
    return g.node("Selu", stretched, alpha=float(call["alpha"] * stretch), gamma=float(call.get("scale", 1) / stretch))


@RULES.add("softplus")
def _softplus(g: Builder, call: Site) -> str:
    beta = g.cast(call["beta"], call.dtype)
    scaled = g.node("Mul", call.x, beta)
    linear = g.node("Greater", scaled, g.cast(call["threshold"], call.dtype))
    return g.node("Where", linear, call.x, g.node("Div", g.node("Softplus", scaled), beta))


@RULES.add("softmax _softmax log_softmax _log_softmax")
def _softmax(g: Builder, call: Site) -> str:
    return g.node("LogSoftmax" if "log" in call.operator else "Softmax", g.cast(call.x, call.dtype), axis=call["dim"])


@RULES.add("hardtanh clamp clamp_min clamp_max")
def _clamp(g: Builder, call: Site) -> Value | str:
    bounds = [call.get(name, call.get(f"{name}_val")) for name in ("min", "max")]
    result: Value | str = g.cast(call.x, call.dtype)
    if not any(isinstance(bound, Value) for bound in bounds):
        return g.node("Clip", result, *("" if bound is None else g.cast(bound, call.dtype) for bound in bounds))
    for operator, bound in zip(("Max", "Min"), bounds, strict=True):
        if bound is not None:
            result = g.node(operator, result, g.cast(bound, call.dtype))
    return result


@RULES.add(" ".join(_BINARY))
def _binary(g: Builder, call: Site) -> str:
    other: Value | str = g.cast(call["other"], call.dtype)
    if call.get("alpha", 1) != 1:
        other = g.node("Mul", other, g.cast(call["alpha"], call.dtype))
    return g.node((_ON_BOOLEANS if call.dtype == "bool" else _BINARY)[call.operator], g.cast(call.x, call.dtype), other)


@RULES.add("div")
def _div(g: Builder, call: Site) -> Value:
    # A graph may not divide integers, since a zero would stop the process.
    dtype = call.dtype if "float" in call.dtype else "float64"
    result = g.node("Div", g.cast(call.x, dtype), g.cast(call["other"], dtype))
    if call.get("rounding_mode") == "floor":
        result = g.node("Floor", result)
    elif call.get("rounding_mode") == "trunc":
        result = g.node("Mul", g.node("Sign", result), g.node("Floor", g.node("Abs", result)))
    return g.cast(Value(result, dtype, call.shape), call.dtype)


@RULES.add("pow")
def _pow(g: Builder, call: Site) -> str:
    return g.node("Pow", g.cast(call.x, call.dtype), g.cast(call["exponent"], call.dtype))


@RULES.add(" ".join(_COMPARISONS))
def _compare(g: Builder, call: Site) -> str:
    x, other = call.x, call["other"]
    if not isinstance(other, Value):
        dtype = x.dtype if "float" in x.dtype else "float64"
    else:
        dtype = x.dtype if x.dtype == other.dtype != "bool" else "float64"
    result = g.node(_COMPARISONS[call.operator], g.cast(x, dtype), g.cast(other, dtype))
    return g.node("Not", result) if call.operator == "ne" else result


@RULES.add("logical_and logical_or logical_xor logical_not bitwise_and bitwise_or bitwise_xor bitwise_not")
def _logic(g: Builder, call: Site) -> str:
    if call.dtype != "bool":
        raise Unsupported("on integers")
    return g.node(call.operator.partition("_")[2].title(), *(g.cast(item, "bool") for item in call.arguments.values()))


@RULES.add("where masked_fill")
def _where(g: Builder, call: Site) -> Value:
    names = ("condition", "self", "other") if call.operator == "where" else ("mask", "value", "self")
    condition, *choices = (call[name] for name in names)
    dtype = call.dtype if "float" in call.dtype else "int64"  # ONNX Runtime selects among few types
    result = g.node("Where", g.cast(condition, "bool"), *(g.cast(choice, dtype) for choice in choices))
    return g.cast(Value(result, dtype, call.shape), call.dtype)


@RULES.add(" ".join(_REDUCTIONS))
def _reduce(g: Builder, call: Site) -> str:
    if call.operator == "mean" and len(call.x.shape) == 4 and _axes(call) == [2, 3]:
        pooled = g.node("GlobalAveragePool", g.cast(call.x, call.dtype))  # keeps the convolutions' blocked layout
        return g.node("Reshape", pooled, g.literal(call.shape))
    return _reduced(g, call, _REDUCTIONS[call.operator], g.cast(call.x, call.dtype))


@RULES.add("max min")
def _extreme(g: Builder, call: Site) -> list[str]:
    kind = call.operator.title()
    if "other" in call.arguments:
        return [g.node(kind, g.cast(call.x, call.dtype), g.cast(call["other"], call.dtype))]
    values = _reduced(g, call, f"Reduce{kind}", call.x)
    if "dim" not in call.arguments:
        return [values]
    return [values, g.node(f"Arg{kind}", call.x, axis=call["dim"], keepdims=int(call["keepdim"]))]


@RULES.add("argmax argmin")
def _position(g: Builder, call: Site) -> str:
    x = g.reshape(call.x, [math.prod(call.x.shape)]) if call["dim"] is None else call.x
    found = g.node(f"Arg{call.operator[3:].title()}", x, axis=call.get("dim", 0), keepdims=1)
    return g.node("Reshape", found, g.literal(call.shape))


@RULES.add("topk")
def _topk(g: Builder, call: Site) -> list[str]:
    how = {"axis": call["dim"], "largest": int(call["largest"])}
    places = g.node("TopK", call.x, g.literal([call["k"]]), result=1, **how)
    return [g.node("GatherElements", call.x, places, axis=call["dim"]), places]


@RULES.add("var std var_mean std_mean")
def _variance(g: Builder, call: Site) -> list[str]:
    mean = g.node("ReduceMean", call.x, g.literal(_axes(call)), keepdims=1)
    count = math.prod(call.x.shape[axis] for axis in _axes(call)) - call.get("correction", call.get("unbiased", 1))
    squares = _reduced(g, call, "ReduceSumSquare", g.node("Sub", call.x, mean))
    result = g.node("Div", squares, g.cast(count, call.dtype))
    return [
        g.node("Sqrt", result) if "std" in call.operator else result,
        g.node("Reshape", mean, g.literal(call.shape)),
    ]


@RULES.add("linalg_vector_norm norm")
def _norm(g: Builder, call: Site) -> str:
    order = call.get("ord", call.get("p", 2))
    if order not in (1, 2):
        raise Unsupported(f"of order {order}")
    return _reduced(g, call, f"ReduceL{order:.0f}", g.cast(call.x, call.dtype))


@RULES.add("cumsum")
def _cumsum(g: Builder, call: Site) -> str:
    return g.node("CumSum", g.cast(call.x, call.dtype), g.literal(call["dim"]))


def _axes(call: Site) -> list[int]:
    rank, dims = len(call.x.shape), call.get("dim", [])
    return sorted(dim % rank for dim in ([dims] if isinstance(dims, int) else dims or range(rank)) if rank)


def _reduced(g: Builder, call: Site, operator: str, value: Value | str) -> str:
    return g.node(operator, value, g.literal(_axes(call)), keepdims=int(call.get("keepdim", False)))
