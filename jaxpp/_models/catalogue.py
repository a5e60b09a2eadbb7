"""The built-in models by name, for files that name them."""

from .builtin import BuiltIn
from .wang_zhao import WangZhao
from .wu_yuan import WuYuan
from .zhao_song import ZhaoSong

MODELS: dict[str, type[BuiltIn]] = {cls.__name__: cls for cls in (WuYuan, ZhaoSong, WangZhao)}
