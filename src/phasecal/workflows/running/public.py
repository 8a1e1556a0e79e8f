"""From a workflow to its function in the Python API."""

import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast, get_args

from phasecal.errors import naming_keywords
from phasecal.workflows.jobs.declaring import Declared, keywords_by_option
from phasecal.workflows.running.observer import Observer

Keywords = ParamSpec("Keywords")
Job = TypeVar("Job", bound=Declared)
Result = TypeVar("Result")


def public(
    job_type: Callable[Keywords, Job],
) -> Callable[[Callable[[Job, Observer[Any]], Result]], Callable[Keywords, Result]]:
    """Give a function of a job and an observer the job's fields as its parameters."""
    keywords = keywords_by_option(cast(type[Declared], job_type))
    signature = inspect.signature(job_type)
    parameters = [
        each.replace(annotation=get_args(each.annotation)[0])
        if hasattr(each.annotation, "__metadata__")
        else each
        for each in signature.parameters.values()
    ]

    def decorate(workflow: Callable[[Job, Observer[Any]], Result]) -> Callable[Keywords, Result]:
        def function(*args: Keywords.args, **kwargs: Keywords.kwargs) -> Result:
            try:
                signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{workflow.__name__}(): {error}") from None
            with naming_keywords(keywords):
                job = job_type(*args, **kwargs)
                return workflow(job, Observer(getattr(job, "progress", None)))

        for name in ("__module__", "__name__", "__qualname__", "__doc__"):
            setattr(function, name, getattr(workflow, name))
        result = inspect.signature(workflow).return_annotation
        vars(function)["__signature__"] = inspect.Signature(parameters, return_annotation=result)
        return function

    return decorate
