"""The `state_dict` format, version 4. It holds tensors and plain values only.

`state` has each parameter's tensors, under the keys of their `Buffer`s. Each param group has its
options, and besides:

- `format_version`;
- `penalties`: a description of the optimizer and its terms, in place of the objects;
- `progress`: a tuple of a JSON text, and some bytes as a fixed number of base64 strings.

The text has the scalars, the `histories` of the group's parameters, and a list of the `buffers`
that are allocated on demand. The bytes are those buffers, whole and end to end.

`torch.distributed.checkpoint` dictates that shape. It keeps nothing outside `state` and
`param_groups`, and loads only the keys that a new optimizer has. So no key may depend on the run,
and a key that format 2 lacks would make its directories unloadable. It pickles a tuple whole, and
loads it with no `map_location`, so a tensor in there would need the device that it was saved from.

A scalar's key is `section.field`, from a dataclass's name and its field's. A scalar that a
checkpoint lacks keeps its default, so a new one needs no migration. A renamed one does.
"""

FORMAT_VERSION = 4
