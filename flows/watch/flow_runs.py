"""Calling a Prefect flow so that its work is done, and its outcome known, whatever the server does."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from prefect import Flow
from prefect.client.orchestration import get_client
from prefect.client.schemas.objects import FlowRun
from prefect.context import FlowRunContext
from prefect.exceptions import Abort, Pause
from prefect.flow_engine import run_flow
from prefect.settings import PREFECT_API_URL
from prefect.utilities.urls import url_for

from flows.errors import Cancelled, one_line
from flows.services.prefect_server import impatient, warn_of_loss
from flows.watch.prefect_reports import CANCELLED, CRASHED, Reporter

log = logging.getLogger(__name__)

_DEPLOYMENT = "by-hand"
_ABOUT_DEPLOYMENT = "Runs that were started by `crowdsource` or from Python. Nothing serves this deployment."
# The server refuses a "Quick run", which would wait for ever, since no answer suits this parameter.
_REFUSAL = "Nothing serves this deployment. Start a run with the command crowdsource run, rerun or schedule."
_NO_PARAMETERS = {
    "type": "object",
    "properties": {
        "refused": {"title": "Not from here", "description": _REFUSAL, "type": "string", "not": {}}
    },
    "required": ["refused"],
}


@dataclass
class _Call:
    has_begun: bool = False
    error: BaseException | None = None
    has_warned: bool = False

    def warn(self, error: BaseException) -> None:
        if not self.has_warned:
            self.has_warned = True
            warn_of_loss(error)


_call: ContextVar[_Call | None] = ContextVar("call", default=None)


def call_flow(flow: Flow[..., None], **parameters: Any) -> None:
    """Run a flow, and raise what its body raised but nothing of Prefect's. The body must use `reporting`."""
    token = _call.set(call := _Call())
    try:
        if PREFECT_API_URL.value():
            try:
                with impatient():
                    _run_on_server(flow, parameters)
            except (Exception, Abort, Pause) as error:
                if error is not call.error and not (call.has_begun and isinstance(error, Abort | Pause)):
                    call.warn(error)
        if not call.has_begun:
            flow.fn(**parameters)
        elif call.error:
            raise call.error
    finally:
        _call.reset(token)


@contextmanager
def reporting() -> Iterator[Reporter]:
    """The body of a flow, and the reporter that shows it in the UI."""
    context, call = FlowRunContext.get(), _call.get() or _Call()
    call.has_begun = True
    if context and context.flow_run:
        reporter = Reporter(context.client, context.flow_run.id, call.warn)
        log.info("Prefect UI: %s", url_for(context.flow_run))
    else:
        reporter = Reporter(None, None, call.warn)
    logger = logging.getLogger("flows")
    level = logger.level
    logger.setLevel(level or logging.INFO)
    logger.addHandler(reporter)
    try:
        yield reporter
    except BaseException as error:
        call.error = error
    finally:
        logger.removeHandler(reporter)
        logger.setLevel(level)
    is_wanted = isinstance(call.error, KeyboardInterrupt)
    reporter.finish(CANCELLED if is_wanted else CRASHED | {"message": one_line(call.error or Exception())})
    if context and _call.get() and (reporter.is_lost or isinstance(call.error, Cancelled)):
        raise Abort  # the one way out of a flow that makes no further call to the server
    if call.error:
        raise call.error


def _run_on_server(flow: Flow[..., None], parameters: dict[str, Any]) -> None:
    if FlowRunContext.get():
        flow(**parameters)
        return
    # The UI offers Cancel only for the runs of a deployment.
    with get_client(sync_client=True) as client:
        deployment = client.create_deployment(
            client.create_flow(flow),
            _DEPLOYMENT,
            description=_ABOUT_DEPLOYMENT,
            paused=True,
            parameter_openapi_schema=_NO_PARAMETERS,
            enforce_parameter_schema=True,
        )
        request = {
            "parameters": flow.serialize_parameters(parameters),
            "state": {"type": "PENDING"},
            "enforce_parameter_schema": False,  # which the client's own call cannot say
        }
        answer = client.request("POST", f"/deployments/{deployment}/create_flow_run", json=request)  # type: ignore[arg-type]
        flow_run = FlowRun.model_validate(answer.json())
    # Told of the deployment, the engine would keep a websocket open to the server, and wait for it.
    run_flow(flow, flow_run.model_copy(update={"deployment_id": None}), parameters)
