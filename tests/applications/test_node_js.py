"""Runs the tests in node_js/, each of which uses one library as its users do."""

import pytest


@pytest.mark.parametrize("library", ["bullmq", "bull", "socket-io"])
def test_a_library(database, programs, library):
    programs.run_node_js_tests(f"{library}.test.js", database)
