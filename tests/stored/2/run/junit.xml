<?xml version="1.0" encoding="utf-8"?>
<testsuites>
  <testsuite name="A stored production test" timestamp="2026-12-25T18:44:40" tests="3" failures="0" errors="0">
    <properties>
      <property name="format_version" value="1" />
      <property name="serial_number" value="SN17" />
      <property name="verdict" value="pass" />
      <property name="simulated" value="True" />
    </properties>
    <testcase name="gain_db" classname="Gain" />
    <testcase name="h2_dbc" classname="Harmonics" />
    <testcase name="the run" classname="A stored production test" />
  </testsuite>
</testsuites>
