"""Serves probing, to operators and to agents."""

import asyncio

from pecmp.errors import InputError, PecmpError
from pecmp_controller.api.access import WRITERS, Access, Context, check_identity, first_message
from pecmp_controller.healing import check
from pecmp_controller.healing.exchange import Agent
from pecmp_controller.healing.survey import THOROUGH_ROUNDS, THOROUGH_SECONDS, Surveyor, describe
from pecmp_proto.v1 import probe_pb2 as pb
from pecmp_proto.v1.probe_pb2_grpc import ProbeServiceServicer
from pecmp_runtime.identity import Role

MAX_ROUNDS = 100_000
MAX_SECONDS = 600


class ProbeService(ProbeServiceServicer):
    def __init__(self, surveyor: Surveyor, access: Access) -> None:
        self._surveyor = surveyor
        self._access = access
        self._turn = asyncio.Lock()

    async def Probe(self, request: pb.ProbeRequest, context: Context) -> pb.Findings:
        async with self._access.call(context, WRITERS):
            rounds, seconds = request.rounds or THOROUGH_ROUNDS, request.seconds or THOROUGH_SECONDS
            if rounds > MAX_ROUNDS or not 0 < seconds <= MAX_SECONDS:
                cause = f"a survey cannot have {rounds} rounds in {seconds:g} s"
                raise InputError.of(cause, f"give up to {MAX_ROUNDS} and {MAX_SECONDS} s")
            async with self._turn:
                among = set(request.hosts)
                survey = await self._surveyor.survey("operator", rounds, seconds, among=among)
            findings = describe(survey, rounds)
            if not (survey.tallies or findings.suspects or findings.violations):
                causes = "; ".join(findings.notes)
                raise PecmpError(f"no path could be probed ({causes})", remedy="see `pecmp status`")
            return findings

    async def Check(self, request: pb.CheckRequest, context: Context) -> pb.CheckResult:
        async with self._access.call(context, WRITERS):
            seconds = request.seconds or check.DEFAULT_SECONDS
            if not 0 < seconds <= MAX_SECONDS:
                cause = f"a check cannot take {seconds:g} s"
                raise InputError.of(cause, f"give up to {MAX_SECONDS} s")
            async with self._turn:
                checker, among = self._surveyor.checker, set(request.hosts)
                return check.describe(await checker.check(among, set(request.families), seconds))

    async def TakeOrders(self, request_iterator: object, context: Context) -> None:  # type: ignore[override]
        async with self._access.call(context, (Role.AGENT,)) as identity:
            hello = await first_message(context.read())
            if not (isinstance(hello, pb.ProbeAnswer) and hello.node):
                raise InputError.of("the call names no node", "first send the node's name")
            check_identity(identity, hello.node, Role.AGENT)
            agents = self._surveyor.agents
            agent = agents[hello.node] = Agent(hello.node)
            try:
                await agent.converse(context)
            finally:
                if agents.get(agent.node) is agent:
                    del agents[agent.node]
