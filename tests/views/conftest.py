from tests.views.samples import empty, result, wide

__all__ = ["empty", "result", "wide"]
