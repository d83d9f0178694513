"""SunSpec inverters and meters, as registers."""
