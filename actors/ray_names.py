"""Whether Ray is installed, and has the private names that twinopt relies on."""

import importlib.util
import pkgutil

from twinopt.engine.errors import TwinoptError, shorten

TESTED = "ray[default]>=2.52,<2.62"

UV_HOOK = "ray._private.ray_constants:RAY_ENABLE_UV_RUN_RUNTIME_ENV"
WORKER_LOGS = "ray._private.worker:_worker_logs_enabled"
# Without any one of these, an embedded Ray might listen on the network or make an outward request.
CONFINING = (
    "ray._private.ray_constants:ENABLE_RAY_CLUSTER",
    "ray._private.node:Node.start_monitor",
    "ray._private.node:Node.start_api_server",
    "ray._private.node:Node.start_log_monitor",
    "ray._private.utils:get_dashboard_dependency_error",
    "ray._private.authentication.authentication_utils:is_token_auth_enabled",
    "ray._raylet:AuthenticationTokenLoader.instance",
    "ray._raylet:AuthenticationTokenLoader.reset_cache",
)


def has_ray() -> bool:
    return importlib.util.find_spec("ray") is not None


def require(*names: str) -> None:
    """Fail, before anything is started, unless Ray can be imported and has all these names."""
    cure = f'run with --workers 0 (workers=0), which needs no Ray, or pip install "{TESTED}"'
    try:
        import ray
    except (ImportError, OSError) as error:
        raise TwinoptError(f"Ray cannot be imported ({shorten(error)}); {cure}") from None
    for name in names:
        try:
            pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            cause = f"Ray {ray.__version__} has no {name.replace(':', '.')}, which twinopt needs"
            raise TwinoptError(f"{cause}; {cure}") from None
