import logging

from equipoise.cli.arguments import parse, spell
from equipoise.cli.job import follow
from equipoise.cli.output import Summary
from equipoise.core.jobs.config import SubmitConfig

log = logging.getLogger("equipoise")


def run(config: SubmitConfig) -> Summary:
    """Run an Equipoise command as a job on a Ray cluster."""
    from equipoise.core.jobs.server import JobServer
    from equipoise.core.jobs.shipping import ship
    from equipoise.core.jobs.submission import entrypoint, job_variables, start

    name, options = parse(config.command)
    variables = job_variables(config.env)
    shipment = ship(options.as_json(), type(options))
    as_json = ["--json"] if "--json" in config.command else []
    arguments = [name, *as_json, *spell(type(options), shipment.values)]

    server = JobServer(config.address)
    job_id = start(server, entrypoint(config.python, arguments, shipment), shipment, variables)
    log.info("Submitted job %s", job_id)
    if config.wait:
        return follow(server, job_id)
    log.info("Follow it with: equipoise job logs %s --follow --address %s", job_id, server.address)
    return Summary(job_id, {"id": job_id})
