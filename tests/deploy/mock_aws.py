"""A program: moto on loopback, with a bucket and a subnet whose addresses are loopback's too.

It keeps EC2's state in the JSON file that it is given, so the tests need no AWS library.
"""

import base64
import json
import sys
import time
from pathlib import Path

import boto3
from moto.server import ThreadedMotoServer


def serve(file):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    port = server.get_host_and_port()[1]
    endpoint = f"http://127.0.0.1:{port}"
    boto3.client("s3", endpoint_url=endpoint).create_bucket(Bucket="bucket")
    state = {"endpoint": endpoint}
    if "ec2" in sys.argv:
        ec2 = boto3.client("ec2", endpoint_url=endpoint)
        block = f"127.{port // 256}.{port % 256}.0/24"  # No other mock has this port.
        vpc = ec2.create_vpc(CidrBlock=block)["Vpc"]["VpcId"]
        subnet = ec2.create_subnet(VpcId=vpc, CidrBlock=block)["Subnet"]["SubnetId"]
        state |= {"subnet": subnet, "ami": "ami-0123456789abcdef0"}
    while True:
        state["time"] = time.monotonic()
        if "ec2" in sys.argv:
            groups = ec2.describe_security_groups()["SecurityGroups"]
            state["groups"] = [group for group in groups if group["GroupName"] != "default"]
            reservations = ec2.describe_instances()["Reservations"]
            state["instances"] = [
                instance | {"UserData": _user_data(ec2, instance["InstanceId"])}
                for reservation in reservations
                for instance in reservation["Instances"]
            ]
        file.with_suffix(".new").write_text(json.dumps(state, default=str))
        file.with_suffix(".new").replace(file)
        time.sleep(0.4)


def _user_data(ec2, instance):
    answer = ec2.describe_instance_attribute(InstanceId=instance, Attribute="userData")
    return base64.b64decode(answer["UserData"].get("Value", "")).decode()


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
