"""Every public name describes all of its arguments, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import torch_apda

each_name = pytest.mark.parametrize("name", torch_apda.__all__)
WITHOUT_ARGUMENTS = {"ConvergenceWarning", "Identity", "LinearOperator"}  # beyond those inherited


@each_name
def test_args_lists_exactly_the_arguments(name):
    public = getattr(torch_apda, name)
    section = re.search(r"^Args:\n(.*?)\n\n", inspect.cleandoc(public.__doc__), re.S | re.M)
    described = re.findall(r"^    \*?(\w+):", section[1], re.M) if section else []
    arguments = () if name in WITHOUT_ARGUMENTS else inspect.signature(public).parameters
    assert sorted(described) == sorted(arguments)
    assert inspect.isclass(public) or "Returns:" in public.__doc__


@pytest.mark.filterwarnings("error")
@each_name
def test_the_example_gives_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(
        getattr(torch_apda, name).__doc__, {}, name, None, 0
    )
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0 == failed
