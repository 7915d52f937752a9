"""The firewall of a launch, and the removal of everything that carries its tag."""

import time
from typing import Any

from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError
from botocore.session import get_session
from plan import SCHEDULER_PORT, TAG, Plan

AWS_ERRORS = (BotoCoreError, ClientError)
_ALIVE = ["pending", "running", "stopping", "stopped", "shutting-down"]


def connect(region: str) -> Any:
    """An EC2 client with the usual AWS credentials."""
    return get_session().create_client("ec2", region, config=Config(retries={"mode": "standard"}))


def find_vpc(ec2: Any, subnet: str) -> str:
    """The id of a subnet's VPC."""
    return str(ec2.describe_subnets(SubnetIds=[subnet])["Subnets"][0]["VpcId"])


def create_firewall(ec2: Any, plan: Plan, vpc: str) -> str:
    """Let the VMs reach each other, and `plan.allow` the scheduler. Returns the group's id."""
    tags = [{"Key": TAG, "Value": plan.name}]
    group = ec2.create_security_group(
        GroupName=plan.name,
        Description="One run of cpm-dask",
        VpcId=vpc,
        TagSpecifications=[{"ResourceType": "security-group", "Tags": tags}],
    )["GroupId"]
    ec2.get_waiter("security_group_exists").wait(GroupIds=[group])
    members = {"FromPort": 0, "ToPort": 65535, "UserIdGroupPairs": [{"GroupId": group}]}
    clients = {
        "FromPort": SCHEDULER_PORT,
        "ToPort": SCHEDULER_PORT,
        "IpRanges": [{"CidrIp": str(network)} for network in set(plan.allow)],
    }
    ec2.authorize_security_group_ingress(
        GroupId=group, IpPermissions=[{"IpProtocol": "tcp", **rule} for rule in (members, clients)]
    )
    return str(group)


def tear_down(ec2: Any, name: str, patience: float = 900, pause: float = 2) -> None:
    """Remove a launch's VMs and firewall, or raise `TimeoutError`.

    This goes by the tag, and so finds the VMs of a cluster that never finished starting. EC2 keeps
    a group while any VM uses it, so once the group is gone, no VM can have been overlooked.
    """
    tagged = {"Name": f"tag:{TAG}", "Values": [name]}
    alive = {"Name": "instance-state-name", "Values": _ALIVE}
    deadline = time.monotonic() + patience
    while True:
        try:
            pages = ec2.get_paginator("describe_instances").paginate(Filters=[tagged, alive])
            if instances := list(pages.search("Reservations[].Instances[].InstanceId")):
                ec2.terminate_instances(InstanceIds=instances)
                obstacle = f"{', '.join(instances)} did not terminate"
            else:
                for group in ec2.describe_security_groups(Filters=[tagged])["SecurityGroups"]:
                    ec2.delete_security_group(GroupId=group["GroupId"])
                return
        except AWS_ERRORS as error:
            obstacle = str(error)
        if time.monotonic() > deadline:
            raise TimeoutError(obstacle)
        time.sleep(pause)
