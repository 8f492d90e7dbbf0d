import json
import pickle
from types import ModuleType

from simbench.workers.shipping import _dumps


def test_a_library_whose_module_has_a_class_of_its_own_is_sent_by_name(monkeypatch):
    monkeypatch.setattr(json, "__class__", type("Lazy", (ModuleType,), {}))
    assert pickle.loads(_dumps(json, None, ())) is json


def test_a_function_keeps_the_name_of_its_file_for_errors_to_give():
    sent = pickle.loads(_dumps(lambda: 1, None, ()))
    assert sent.__code__.co_filename == __file__
