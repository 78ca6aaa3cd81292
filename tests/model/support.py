from perdure.engine.signature import Signature


def signature(annotation):
    def body(): ...

    body.__annotations__["return"] = annotation
    return Signature(body, 'step "load"')


def through_a_step(annotation, value):
    """The bytes that a step would log, and what a replay gets from them."""
    data, _ = signature(annotation).store_result(value, must_keep_class=True)
    return data, signature(annotation).decode_result(data)
