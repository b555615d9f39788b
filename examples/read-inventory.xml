<?xml version="1.0" encoding="UTF-8"?>
<!-- From the sandbox's supplier to its DSP. Put in your own MPAN, and a new counter each time. -->
<Request xmlns="http://www.dccinterface.co.uk/ServiceUserGateway" schemaVersion="5.4">
  <Header>
    <RequestID>70-B3-D5-1F-30-00-A0-01:02-00-00-00-00-00-00-06:1</RequestID>
    <CommandVariant>8</CommandVariant>
    <ServiceReference>8.2</ServiceReference>
    <ServiceReferenceVariant>8.2</ServiceReferenceVariant>
  </Header>
  <Body>
    <ReadInventory><MPxN>1200012345679</MPxN></ReadInventory>
  </Body>
</Request>
