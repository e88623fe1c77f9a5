import logging

from equipoise.cli.arguments import parse, spell
from equipoise.cli.job import follow
from equipoise.cli.output import Summary
from equipoise.pipeline.runtime.job_config import SubmitConfig

log = logging.getLogger("equipoise")


def run(config: SubmitConfig) -> Summary:
    """Run a command as a job on a Ray cluster, with this package and small local inputs."""
    from equipoise.pipeline.runtime.job_server import JobServer
    from equipoise.pipeline.runtime.shipping import ship
    from equipoise.pipeline.runtime.submission import entrypoint, job_variables, start

    name, options = parse(config.command)
    variables = job_variables(config.env)
    shipment = ship(options.as_json())
    as_json = ["--json"] if "--json" in config.command else []
    arguments = [name, *as_json, *spell(type(options), shipment.values)]

    server = JobServer(config.address)
    job_id = start(server, entrypoint(config.python, arguments, shipment), shipment, variables)
    log.info("Submitted job %s", job_id)
    if config.wait:
        return follow(server, job_id)
    log.info("Follow it with: equipoise job logs %s --follow --address %s", job_id, server.address)
    return Summary(job_id, {"id": job_id})
