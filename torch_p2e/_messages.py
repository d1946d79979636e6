"""Adding to an error's message. It keeps its type, by which the user's code may be catching it."""


def add_remark(error: BaseException, remark: str) -> None:
    in_words = len(error.args) <= 1 and all(isinstance(part, str) for part in error.args)
    if in_words and str(error) == "".join(error.args) and isinstance(error, Exception):
        error.args = (f"{error}\n{remark}".lstrip(),)
    if remark not in str(error):  # it builds its message from other parts
        error.add_note(remark)
