"""The interfaces to a control room. Each is imported only if the site file asks for it."""
