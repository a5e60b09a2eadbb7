"""All that is about one paper stands in its folder; `catalogue` lists the papers."""
