"""Whether a traced program would wait for the host on an accelerator."""

import jax


def operations(jaxpr):
    """All that an accelerator runs. A choice of platform is written as a conditional, but is settled in compiling."""
    for equation in jaxpr.eqns:
        if platforms := equation.params.get("branches_platforms"):
            yield from operations(equation.params["branches"][platforms.index(None)])
            continue
        yield equation
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                yield from operations(inner)


def while_loops(jaxpr):
    return (equation for equation in operations(jaxpr) if equation.primitive.name == "while")


def counts_to_a_constant(loop):
    """Whether a counter goes from a constant, by a constant, to a constant. XLA then knows the number of trips."""
    body, skipped = loop.params["body_jaxpr"].jaxpr, loop.params["body_nconsts"]
    test, *others = loop.params["cond_jaxpr"].eqns
    if (
        others
        or loop.params["cond_nconsts"]
        or (test.primitive.name, test.invars[0]) != ("lt", loop.params["cond_jaxpr"].jaxpr.invars[0])
    ):
        return False
    (step,) = (equation for equation in body.eqns if body.outvars[0] in equation.outvars)
    constants = loop.invars[skipped], step.invars[1], test.invars[1]
    return (step.primitive.name, step.invars[0]) == ("add", body.invars[skipped]) and all(
        hasattr(each, "val") for each in constants
    )


def has_fixed_control_flow(jaxpr):
    has_conditional = any(equation.primitive.name == "cond" for equation in operations(jaxpr.jaxpr))
    return not has_conditional and all(map(counts_to_a_constant, while_loops(jaxpr.jaxpr)))
