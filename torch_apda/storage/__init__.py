"""Where tensors live: their spaces, their shards, and an optimizer's buffers."""

from torch_apda.storage.buffers import Buffer, Buffers, LooseBuffer, Store
from torch_apda.storage.layout import Layout
from torch_apda.storage.ranks import PartialSum, Ranks, is_distributed, whole
from torch_apda.storage.replicas import ALONE, Replicas
from torch_apda.storage.space import Space
