from tests.support.small_street import case, street

__all__ = ["case", "street"]
