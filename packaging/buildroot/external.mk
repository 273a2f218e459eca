include $(BR2_EXTERNAL_SM_AGENT_PATH)/package/sm-agent/sm-agent.mk
