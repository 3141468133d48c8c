"""For the API reference: the comment beside a result's field serves as its docstring."""

import griffe


class FieldComments(griffe.Extension):
    def on_attribute_instance(self, *, node, attr, agent, **_):
        comment = agent.code.splitlines()[node.lineno - 1].partition("  # ")[2]
        if comment and attr.parent.is_class and not comment.startswith(("noqa", "type:")):
            attr.docstring = griffe.Docstring(comment.replace("[", r"\["), parent=attr)
