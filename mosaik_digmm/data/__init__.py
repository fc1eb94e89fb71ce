"""Reading, writing and generating hourly series and the tables that go with them."""
